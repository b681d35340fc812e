import { digestId } from '../common/ids.js';
import type { UploadError } from '../common/upload-error.js';
import {
  checkCount,
  checkRequiredBeside,
  checkSize,
  judgeName,
  passesFileFilter,
} from '../files/admission.js';
import type { Intake } from '../files/intake.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { Upload } from './upload.js';

/** A file as one request of its upload describes it. */
export interface Candidate {
  file: IncomingFile;
  /** The cleaned last segment of the name. */
  name: string;
  /** Where the consent of `beforeUpload` holds. @default the request's URL */
  place?: string;
  /** The form's part, for `multer.fileFilter`. */
  part?: { name: string; encoding: string };
  /** It comes by ticket, so its request may bring other files too. */
  isStaged?: boolean;
}

/** What the rules made of the file, short of refusing the request. */
export interface Verdict extends Candidate {
  /** To be recorded with the bytes that this verdict lets in. */
  facts: { originalName: string; folder: string; admitted: string };
  refusal?: UploadError;
  isLeftOut: boolean;
}

/** Applies this route's rules. `admittedBefore` is the record's, and spares `beforeUpload`. */
export async function admit(
  intake: Intake,
  candidate: Candidate,
  admittedBefore?: string,
): Promise<Verdict> {
  const { exchange, rules } = intake;
  const { file, name, part, place = exchange.url } = candidate;
  const { originalName, folder } = file;
  const known = { name, field: file.fieldName };
  checkCount(intake, known, 1);
  if (!candidate.isStaged) checkRequiredBeside(intake, known);
  checkSize(intake, known, file.size ?? 0);
  const isLeftOut = !(await passesFileFilter(intake, file, part));
  const refusal = isLeftOut ? undefined : judgeName(intake, known);
  // An upload can go on at another URL, and one URL's consent must not stand in for another's.
  const admitted = digestId(JSON.stringify([place, folder, originalName]));
  // Also for a file that the handler will not get: its bytes are stored until the last one.
  if (admitted !== admittedBefore) await rules.beforeUpload?.(file, exchange.appRequest);
  return { ...candidate, facts: { originalName, folder, admitted }, refusal, isLeftOut };
}

/** A refusal, unlike a failure of ours, also removes what was stored before. */
export async function dropIfRefused<T>(
  { services }: Intake,
  upload: Pick<Upload, 'drop'>,
  judge: () => T | Promise<T>,
): Promise<T> {
  try {
    return await judge();
  } catch (error) {
    if (services.statusOf(error) < 500) await upload.drop();
    throw error;
  }
}
