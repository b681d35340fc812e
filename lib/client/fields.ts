export const FILE_FIELD = 'DEXTUploadX5_FileData';

type FieldValue = string | number | boolean;
export type Fields = Record<string, FieldValue | readonly FieldValue[] | null | undefined>;
type TextPart = [name: string, value: string];

export function checkFields(field = FILE_FIELD, fields?: Fields): void {
  if (field !== FILE_FIELD) checkName(field);
  // Object.entries finds nothing in a FormData or a Map, so its fields would be lost.
  if (Symbol.iterator in Object(fields)) throw new TypeError('fields must be a plain object.');
  for (const [name] of textParts(fields)) checkName(name);
}

export function textParts(fields: Fields | undefined): TextPart[] {
  return Object.entries(fields ?? {}).flatMap(([name, value]) => {
    // With `[]`, a list of one arrives as a list too.
    const partName = Array.isArray(value) && !name.endsWith('[]') ? `${name}[]` : name;
    return [value ?? []].flat().map((each): TextPart => [partName, toText(name, each)]);
  });
}

function toText(name: string, value: unknown): string {
  if (['string', 'number', 'boolean'].includes(typeof value)) return String(value);
  throw new TypeError(`The field "${name}" must be text, a number, a boolean or a list of them.`);
}

function checkName(name: unknown): void {
  if (typeof name !== 'string' || name === '') throw new TypeError('A field needs a name.');
  if (/^(DEXTUploadX5_|DEXT_EXTENSION_ACTION$|DEXT_CHECKSUM_HASH$|DEXT_DIRECT$)/.test(name))
    throw new TypeError(`The field name "${name}" belongs to the protocol.`);
}
