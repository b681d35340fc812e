import type { UploadError } from '../common/upload-error.js';
import type { TempFile } from '../files/temp-file.js';
import { logUnusedField, refuseUnusedField } from '../files/unused-fields.js';
import { validateContent } from '../files/validate-content.js';
import { type KnownFacts, passesFileFilter, validateName } from '../files/validation.js';
import type { FilePart } from '../multipart/form-reader.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { FormRequest } from './form-request.js';

/** One file of a form, once its part has been read. */
export interface FormFile {
  /** Among the request's files and tickets. */
  place: number;
  file: IncomingFile;
  content: TempFile | UploadError;
  exif: string;
  metadata: string;
}

/** Applies the rules to one file part, and has `store` keep its bytes. Gives nothing if it is left out. */
export async function readFormFile(
  request: FormRequest,
  part: FilePart,
  file: IncomingFile,
  store: (known: KnownFacts) => Promise<TempFile>,
): Promise<FormFile | undefined> {
  const { exchange, rules, itemFields } = request;
  const known = { name: part.cleanName, field: file.fieldName };
  const place = request.counter.add(known);
  const { exif } = itemFields;
  if (!(await passesFileFilter(request, file, part))) return void (await part.body.drain());
  if (request.form.isFromX5) refuseUnusedField(request, known);
  else logUnusedField(request, known);

  const refusedName = validateName(request, known);
  if (refusedName) {
    await part.body.drain();
    return { place, file, content: refusedName, exif, metadata: '' };
  }
  if (rules.beforeUpload) await rules.beforeUpload(file, exchange.appRequest);
  const temp = await store(known);
  const validated = await validateContent(request, file, known.name, temp);
  if (validated.refusal) await temp.discard();
  return { place, file: validated.file, content: validated.refusal ?? temp, exif, metadata: '' };
}
