import { cleanPath, extensionOf } from '../common/file-names.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { FilePart } from '../multipart/form-reader.js';
import type { FormRequest } from './form-request.js';
import { bareName, FILE_FIELD } from '../common/x5-fields.js';

export function describeFile(
  { itemFields, rules }: FormRequest,
  part: FilePart,
  id: string,
): IncomingFile {
  const name = part.cleanName;
  const { controlId, uniqueId, folder } = itemFields;
  return {
    id,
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
