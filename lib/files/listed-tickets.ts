import { refusal } from '../common/refusals.js';
import { fieldAmong } from '../common/x5-fields.js';
import type { RouteRules } from '../rules/route-rules.js';

/** A ticket as a request lists it. */
export interface ListedTicket {
  text: string;
  field: string;
  /** Among those of its field, from 0. */
  index: number;
}

export const takesTickets = ({ fields }: RouteRules) =>
  !!fields && [...fields.values()].some((field) => field.tickets);

/** The field that takes tickets under this name, which may end in `[]` or `[2]`. */
export function ticketFieldOf({ fields }: RouteRules, name: string): string | undefined {
  if (!fields) return undefined;
  const field = fieldAmong(fields, name);
  return fields.get(field)?.tickets ? field : undefined;
}

/** FilePond sends a JSON object as text beside each file, in the file's own field. */
export const isFilePondText = (text: string) => text.startsWith('{') && text.endsWith('}');

/**
 * Takes the tickets out of a parsed body. An empty value, as of a hidden input, is no ticket.
 * `fileFields` has the field of each file that came with them.
 */
export function takeTickets(
  rules: RouteRules,
  body: unknown,
  fileFields: string[],
): ListedTicket[] {
  if (!rules.fields || !isRecord(body)) return [];
  const valuesByField = new Map<string, unknown[][]>();
  for (const name of Object.keys(body)) {
    const field = ticketFieldOf(rules, name);
    if (field === undefined) continue;
    if (!valuesByField.has(field)) valuesByField.set(field, []);
    valuesByField.get(field)?.push(listOf(body[name]));
    delete body[name];
  }

  const listed = new Map<string, ListedTicket>();
  for (const [field, values] of valuesByField) {
    let fileCount = fileFields.filter((name) => ticketFieldOf(rules, name) === field).length;
    for (const [index, text] of values.flat().entries()) {
      if (text === '' || text === null || text === undefined) continue;
      if (typeof text !== 'string') throw refusal('TICKET_UNKNOWN', { field, index });
      if (isFilePondText(text) && fileCount-- > 0) continue;
      if (listed.has(text)) throw refusal('TICKET_REPEATED', { field, index });
      listed.set(text, { text, field, index });
    }
  }
  return [...listed.values()];
}

/** For a list that is nothing but tickets. Each must give a file, so an empty one is unknown. */
export function listTickets(rules: RouteRules, field: string, texts: readonly unknown[]) {
  const index = texts.findIndex((text) => !text);
  if (index >= 0) throw refusal('TICKET_UNKNOWN', { field, index });
  return takeTickets(rules, { [field]: texts }, []);
}

function listOf(value: unknown): unknown[] {
  if (Array.isArray(value)) return value;
  // Parsers of URL-encoded bodies make an object of a long list.
  const isNumbered = isRecord(value) && Object.keys(value).every((key) => /^\d+$/.test(key));
  return isNumbered ? Object.values(value) : [value];
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === 'object' && !!value && !Array.isArray(value) && !ArrayBuffer.isView(value)
  );
}
