import { UploadError } from '../common/upload-error.js';
import { judgeExtension } from '../rules/extensions.js';
import { checkFileCount, checkFileSize } from '../rules/limits.js';
import { judgeSignature, type Sample } from '../rules/signatures/check-signature.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { Intake } from './intake.js';

// Every wire applies the route's rules through these, each as soon as it has the facts.

/** What is known of a file so far. `name` is the cleaned last segment. */
export interface Known {
  name?: string;
  field?: string;
}

/** `count` is how many files the request has had, this one included. */
export function checkCount({ limits }: Intake, { name = '' }: Known, count: number): void {
  checkFileCount(limits, name, count);
}

/** `size` is the whole file's, or as much of it as has come. */
export function checkSize({ limits }: Intake, { name }: Known, size: number): void {
  checkFileSize(limits, name, size);
}

/** Throws a refusal, or gives it if the rules ask for it to be handed over. */
export function judgeName(intake: Intake, { name }: Known): UploadError | undefined {
  return applyFilterAction(intake, name ? judgeExtension(intake.rules, name) : undefined);
}

/** As `judgeName`, for a whole file. */
export async function judgeContent(intake: Intake, { name = '' }: Known, sample: Sample) {
  return applyFilterAction(intake, await judgeSignature(intake.rules, name, sample));
}

/** Asks `multer.fileFilter`. `false` leaves the file out, and an error refuses the request. */
export function passesFileFilter(
  { exchange, rules }: Intake,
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

export async function ownerOf({ rules, exchange }: Intake): Promise<string> {
  const owner: unknown = (await rules.owner?.(exchange.appRequest)) ?? '';
  // Every object would read as "[object Object]", and so be one owner.
  if (typeof owner === 'string' || typeof owner === 'number') return String(owner);
  throw new UploadError('MISCONFIGURED', 'The owner function must give a string or a number.');
}

function applyFilterAction({ rules }: Intake, refusal: UploadError | undefined) {
  if (refusal && rules.filterAction === 'error') throw refusal;
  return refusal;
}
