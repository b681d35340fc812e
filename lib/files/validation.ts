import { withFieldName, refusal } from '../common/refusals.js';
import { UploadError } from '../common/upload-error.js';
import { fieldAmong } from '../common/x5-fields.js';
import { validateExtension } from '../rules/extensions.js';
import type { FieldRules } from '../rules/route-rules.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { DeliveryContext, FileContext } from './upload-context.js';

// Every wire applies the route's rules through these, each as soon as it has the facts.

/** What is known of a file so far. `name` is the cleaned last segment. */
export interface KnownFacts {
  name?: string;
  field?: string;
}

/** The counts include this file: those of the whole request, and those of its field. */
export function checkCount(
  context: DeliveryContext,
  known: KnownFacts,
  count: number,
  inField = count,
): void {
  const maxCount = Math.max(...rulesFor(context, known).map((rules) => rules.maxCount ?? Infinity));
  if (count <= context.limits.files && inField <= maxCount) return;
  const limit = inField > maxCount ? maxCount : context.limits.files;
  throw about(context, known, refusal('TOO_MANY_FILES', { fileName: known.name, limit }));
}

/** `size` is the whole file's, or as much of it as has come. */
export function checkSize(context: DeliveryContext, known: KnownFacts, size: number): void {
  const limit = sizeLimit(context, known);
  if (size <= limit) return;
  throw about(context, known, refusal('FILE_TOO_LARGE', { fileName: known.name, limit }));
}

export function sizeLimit(context: DeliveryContext, known: KnownFacts): number {
  const maxSize = Math.max(...rulesFor(context, known).map((rules) => rules.maxSize ?? Infinity));
  return Math.min(context.limits.fileSize, maxSize);
}

/** Throws a refusal, or gives it if the rules ask for it to be handed over. */
export function validateName(context: DeliveryContext, known: KnownFacts): UploadError | undefined {
  const { name } = known;
  const refusals = rulesFor(context, known).map((rules) =>
    name ? validateExtension(rules, name) : undefined,
  );
  return applyFilterAction(context, known, refusals);
}

/** Takes all the files that the handler would get. */
export function checkRequired({ rules }: DeliveryContext, files: IncomingFile[]): void {
  if (!rules.fields) return;
  const present = new Set(files.map((file) => fieldAmong(rules.fields, file.fieldName)));
  for (const [field, { required }] of rules.fields) {
    if (required && !present.has(field)) throw refusal('FILE_REQUIRED', { field });
  }
}

/** A resumable file comes alone, so only a ticket can fill another field. */
export function checkRequiredBeside({ rules }: DeliveryContext, { field = '' }: KnownFacts): void {
  for (const [other, { required, tickets }] of rules.fields ?? []) {
    if (required && !tickets && other !== fieldAmong(rules.fields, field))
      throw refusal('FILE_REQUIRED', { field: other });
  }
}

/** Asks `multer.fileFilter`. `false` leaves the file out, and an error refuses the request. */
export function passesFileFilter(
  { exchange, rules }: DeliveryContext,
  { originalName, mimetype, fieldName }: IncomingFile,
  part = { name: fieldName, encoding: '7bit' },
): Promise<boolean> | boolean {
  const options = rules.multer;
  if (!options?.fileFilter) return true;
  const file = {
    fieldname: part.name,
    originalname: originalName,
    encoding: part.encoding,
    mimetype,
  };
  return new Promise((resolve, reject) => {
    const answer = options.fileFilter?.(exchange.appRequest, file, (error, accept) =>
      error ? reject(error) : resolve(!!accept),
    );
    Promise.resolve(answer).catch(reject);
  });
}

const NOBODY = Promise.resolve('');
const answers = {
  owner: new WeakMap<object, Promise<string>>(),
  quotaOwner: new WeakMap<object, Promise<string>>(),
};

/** Asks the hook once a request. It asks again only after no name came, since a login may come later. */
function askForName({ rules, exchange }: FileContext, hook: 'owner' | 'quotaOwner') {
  if (!rules[hook]) return NOBODY;
  const known = answers[hook].get(exchange);
  if (known) return known;
  const ask = async () => nameOf((await rules[hook]?.(exchange.appRequest)) ?? '', hook);
  const answer = ask();
  const forget = () => answers[hook].delete(exchange);
  answers[hook].set(exchange, answer);
  answer.then((name) => name || forget(), forget);
  return answer;
}

function nameOf(answer: unknown, hook: string): string {
  // Every object would read as "[object Object]", and so be one owner.
  if (typeof answer === 'string' || typeof answer === 'number') return String(answer);
  throw new UploadError('MISCONFIGURED', `The ${hook} function must give a string or a number.`);
}

/** Whose uploads and tickets the request may use. Empty for nobody's. */
export const ownerOf = (context: FileContext) => askForName(context, 'owner');

/** Whose quota and `openUploads` the request counts against. */
export async function quotaOwnerOf(context: FileContext): Promise<string> {
  return (await askForName(context, 'quotaOwner')) || ownerOf(context);
}

/** For uses that a route has not asked for. Its hook may count on a login that this request lacks. */
export async function ownerIfAny(context: FileContext): Promise<string | undefined> {
  return (await ownerOf(context).catch(() => '')) || undefined;
}

/**
 * The rules that may apply to a file. While its field is unknown they are those of every field,
 * and the file is refused only if all of them refuse it.
 */
export function rulesFor({ rules }: DeliveryContext, { name, field }: KnownFacts): FieldRules[] {
  const { fields } = rules;
  if (!fields) return [rules];
  if (field === undefined && fields.size > 0) return [...fields.values()];
  const own = fields.get(fieldAmong(fields, field ?? ''));
  if (own) return [own];
  throw refusal('FIELD_UNEXPECTED', { fileName: name, field, allowed: [...fields.keys()] });
}

/** A file passes if any of the rules that may apply has passed it. */
export function applyFilterAction(
  context: DeliveryContext,
  known: KnownFacts,
  refusals: (UploadError | undefined)[],
) {
  const [first] = refusals;
  if (!first || refusals.includes(undefined)) return undefined;
  const refused = about(context, known, first);
  if (context.rules.filterAction === 'error') throw refused;
  return refused;
}

/** Adds the file to a refusal's details, and its field to the message where fields have rules. */
function about(
  { rules }: DeliveryContext,
  { name, field }: KnownFacts,
  refused: UploadError,
): UploadError {
  const { code, message, cause, details } = refused;
  const worded = rules.fields && field !== undefined ? withFieldName.en(field, message) : message;
  return new UploadError(code, worded, cause, { ...details, fileName: name, field });
}
