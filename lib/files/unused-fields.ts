import { refusal } from '../common/refusals.js';
import { fieldAmong } from '../common/x5-fields.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { DeliveryContext } from './upload-context.js';
import type { KnownFacts } from './validation.js';

// A file in a field that no parameter of the handler takes would be dropped, with a success.

/** Of each route. Clients choose the names, and must not be able to fill the log. */
const MOST_LOGGED_FIELDS = 20;

const logged = new WeakMap<RouteRules, Set<string>>();

function isUnused({ handlerFields }: RouteRules, field: string): boolean {
  return !!handlerFields && !handlerFields.has(fieldAmong(handlerFields, field));
}

export function refuseUnusedField(
  { rules }: DeliveryContext,
  { name, field = '' }: KnownFacts,
): void {
  if (!isUnused(rules, field)) return;
  const allowed = [...(rules.handlerFields ?? [])];
  throw refusal('FIELD_UNEXPECTED', { fileName: name, field, allowed });
}

/** For a plain form, whose handler may have good reason to pass over one of its inputs. */
export function logUnusedField({ rules, services }: DeliveryContext, { field = '' }: KnownFacts) {
  if (!isUnused(rules, field)) return;
  const fields = logged.get(rules) ?? new Set();
  if (fields.has(field) || fields.size >= MOST_LOGGED_FIELDS) return;
  logged.set(rules, fields.add(field));
  const name = JSON.stringify(field.slice(0, 100));
  services.warn(
    `${rules.routeName} has no parameter for the field ${name}, so its files are dropped.`,
  );
}
