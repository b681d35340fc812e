import { cleanPath } from './file-names.js';

export const ACTION_FIELD = 'DEXT_EXTENSION_ACTION';
export const CHECKSUM_FIELD = 'DEXT_CHECKSUM_HASH';
export const FILE_FIELD = 'DEXTUploadX5_FileData';
export const METADATA_FIELD = 'DEXTUploadX5_MetaData';

/** What X5 sends ahead of a file. */
export interface ItemFields {
  controlId: string;
  uniqueId: string;
  folder: string;
  exif: string;
}

export const NO_ITEM_FIELDS: ItemFields = { controlId: '', uniqueId: '', folder: '', exif: '' };

const ITEM_FIELDS = new Map<string, keyof ItemFields>([
  ['DEXTUploadX5_ControlId', 'controlId'],
  ['DEXTUploadX5_UniqueId', 'uniqueId'],
  ['DEXTUploadX5_Folder', 'folder'],
  ['DEXTUploadX5_EXIFData', 'exif'],
]);

const OTHER_FIELDS = [
  'DEXTUploadX5_AuthKey',
  ACTION_FIELD,
  CHECKSUM_FIELD,
  FILE_FIELD,
  METADATA_FIELD,
];

/** "PHP mode" ends the names in `[]`. */
export const bareName = (name: string) => (name.endsWith('[]') ? name.slice(0, -2) : name);

/** The name under which a field is listed. Dropzone's `files[0]` is `files`, unless listed as it is. */
export function fieldAmong(listed: { has(name: string): boolean } | undefined, sent: string) {
  const name = bareName(sent);
  return listed?.has(name) ? name : name.replace(/\[\d+\]$/, '');
}

export function isX5Field(name: string): boolean {
  return ITEM_FIELDS.has(bareName(name)) || OTHER_FIELDS.includes(bareName(name));
}

export function withItemField(fields: ItemFields, name: string, value: string): ItemFields {
  const key = ITEM_FIELDS.get(bareName(name));
  if (!key) return fields;
  return { ...fields, [key]: key === 'folder' ? cleanPath(value).join('/') : value };
}

/** `name[SPLT]value[SPLT]name[SPLT]value`. Older versions end with a separator. */
export function parsePairs(text: string, separator: string): Record<string, string> {
  const pieces = text.split(separator);
  if (pieces.length % 2 === 1 && pieces.at(-1) === '') pieces.pop();
  // fromEntries makes `__proto__` an ordinary key.
  return Object.fromEntries(
    pieces.flatMap((name, index) => (index % 2 === 0 ? [[name, pieces[index + 1] ?? '']] : [])),
  );
}
