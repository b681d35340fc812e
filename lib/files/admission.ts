import { cleanFileName, cleanPath, extensionOf } from '../common/file-names.js';
import type { UploadError } from '../common/upload-error.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { FilePart } from '../multipart/form-reader.js';
import type { UploadRequest } from '../form/form-request.js';
import { bareName, FILE_FIELD } from '../common/x5-fields.js';

export function describeFile({ itemFields, rules }: UploadRequest, part: FilePart): IncomingFile {
  const name = cleanFileName(part.fileName);
  const { controlId, uniqueId, folder } = itemFields;
  return {
    originalName: rules.multer?.preservePath ? keepPath(part.fileName, name) : name,
    extension: extensionOf(name),
    mimetype: part.mimetype,
    fieldName: bareName(part.name) === FILE_FIELD ? FILE_FIELD : part.name,
    controlId,
    uniqueId,
    folder,
  };
}

/** The folders as they were sent, with their own separators, then the clean name. */
function keepPath(sent: string, name: string): string {
  const folders = sent.slice(0, Math.max(sent.lastIndexOf('/'), sent.lastIndexOf('\\')) + 1);
  return (
    folders.replace(/[^\\/]+/g, (part) =>
      /^[a-z]:$/i.test(part) ? part : (cleanPath(part)[0] ?? '_'),
    ) + name
  );
}

/** Asks `multer.fileFilter`. `false` leaves the file out, and an error refuses the request. */
export function passesFileFilter(
  { req, rules }: UploadRequest,
  part: FilePart,
  { originalName, mimetype }: IncomingFile,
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
    const answer = options.fileFilter?.(req, file, (error, accept) =>
      error ? reject(error) : resolve(!!accept),
    );
    Promise.resolve(answer).catch(reject);
  });
}

/** Throws a refusal, unless the rules ask for it to be handed over. */
export function applyFilterAction({ rules }: UploadRequest, refusal: UploadError | undefined) {
  if (refusal && rules.filterAction === 'error') throw refusal;
  return refusal;
}
