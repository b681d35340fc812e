import { digestId } from '../common/ids.js';
import type { UploadError } from '../common/upload-error.js';
import {
  checkCount,
  checkRequiredBeside,
  checkSize,
  validateName,
  passesFileFilter,
} from '../files/validation.js';
import { refuseUnusedField } from '../files/unused-fields.js';
import type { DeliveryContext } from '../files/upload-context.js';
import type { Ending } from '../files/upload-events.js';
import type { IncomingFile } from '../rules/upload-rules.js';

/** A file as one request of its upload describes it. */
export interface FileToValidate {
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
export interface ValidationResult extends FileToValidate {
  /** To be recorded with the bytes that this request stores. */
  facts: { originalName: string; folder: string; admitted: string };
  refusal?: UploadError;
  isLeftOut: boolean;
}

/** Applies this route's rules. `admittedBefore` is the record's, and spares `beforeUpload`. */
export async function validateUpload(
  context: DeliveryContext,
  described: FileToValidate,
  admittedBefore?: string,
): Promise<ValidationResult> {
  const { exchange, rules } = context;
  const { file, name, part, place = exchange.url } = described;
  const { originalName, folder } = file;
  const known = { name, field: file.fieldName };
  checkCount(context, known, 1);
  if (!described.isStaged) checkRequiredBeside(context, known);
  checkSize(context, known, file.size ?? 0);
  const isLeftOut = !(await passesFileFilter(context, file, part));
  if (!isLeftOut) refuseUnusedField(context, known);
  const refusal = isLeftOut ? undefined : validateName(context, known);
  // An upload can go on at another URL, and one URL's consent must not stand in for another's.
  const admitted = digestId(JSON.stringify([place, folder, originalName]));
  // Also for a file that the handler will not get: its bytes are stored until the last one.
  if (admitted !== admittedBefore) await rules.beforeUpload?.(file, exchange.appRequest);
  return { ...described, facts: { originalName, folder, admitted }, refusal, isLeftOut };
}

/** A refusal, unlike a failure of ours, also removes what was stored before. */
export async function dropIfRefused<T>(
  { services }: DeliveryContext,
  upload: { drop(ending: Ending): Promise<void> },
  validate: () => T | Promise<T>,
): Promise<T> {
  try {
    return await validate();
  } catch (error) {
    const status = services.statusOf(error);
    if (status < 500) await upload.drop({ status, error });
    throw error;
  }
}
