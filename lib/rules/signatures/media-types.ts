import mime from 'mime-types';
import { words } from './formats/format.js';

/** Where mime-types has none, or lacks a spelling in common use. The first is the proper one. */
const OWN_TYPES: Record<string, string> = {
  hwp: 'application/x-hwp application/haansofthwp application/vnd.hancom.hwp application/hwp',
  hwpx: 'application/hwp+zip application/vnd.hancom.hwpx application/haansofthwpx application/x-hwpx',
  hml: 'application/x-hwpml application/x-hwp application/haansofthml',
  cell: 'application/vnd.hancom.cell application/haansoftcell',
  show: 'application/vnd.hancom.show application/haansoftshow',
  cfb: 'application/x-cfb application/x-ole-storage',
  pdf: 'application/pdf application/x-pdf',
  ai: 'application/illustrator application/postscript',
  xls: 'application/vnd.ms-excel application/msexcel application/x-excel',
  vsdx: 'application/vnd.ms-visio.drawing application/vnd.ms-visio.drawing.main+xml',
  accdb: 'application/x-msaccess application/msaccess',
  sqlite: 'application/vnd.sqlite3 application/x-sqlite3',
  azw3: 'application/vnd.amazon.mobi8-ebook',
  fb2: 'application/x-fictionbook+xml',
  // These are registered as images, but nobody who lists image/* means them.
  dwg: 'application/acad application/dwg application/x-dwg image/vnd.dwg image/x-dwg',
  dxf: 'application/dxf application/x-dxf image/vnd.dxf image/x-dxf',
  skp: 'application/vnd.sketchup.skp',

  jpg: 'image/jpeg image/jpg image/pjpeg',
  png: 'image/png image/x-png',
  bmp: 'image/bmp image/x-bmp',
  tif: 'image/tiff image/tif',
  heic: 'image/heic image/heif',
  cur: 'image/x-win-bitmap image/x-icon',
  icns: 'image/icns image/x-icns',
  psd: 'image/vnd.adobe.photoshop image/x-photoshop application/x-photoshop',
  xcf: 'image/x-xcf',
  j2c: 'image/j2c',
  wmf: 'image/wmf image/x-wmf',
  emf: 'image/emf image/x-emf',
  cr2: 'image/x-canon-cr2',
  cr3: 'image/x-canon-cr3',
  crw: 'image/x-canon-crw',
  nef: 'image/x-nikon-nef',
  arw: 'image/x-sony-arw',
  pef: 'image/x-pentax-pef',
  orf: 'image/x-olympus-orf',
  rw2: 'image/x-panasonic-rw2',
  raf: 'image/x-fuji-raf image/x-fujifilm-raf',
  mrw: 'image/x-minolta-mrw',
  x3f: 'image/x-sigma-x3f',

  m4a: 'audio/mp4 audio/m4a',
  '3ga': 'audio/3gpp',
  wav: 'audio/wav audio/vnd.wave',
  flac: 'audio/flac',
  aif: 'audio/aiff',
  mid: 'audio/midi audio/x-midi audio/mid',
  opus: 'audio/ogg audio/opus application/ogg',
  ogg: 'audio/ogg audio/vorbis application/ogg',
  ape: 'audio/x-ape',
  avi: 'video/x-msvideo video/avi video/msvideo video/vnd.avi',
  mov: 'video/quicktime video/mov',
  mkv: 'video/x-matroska video/matroska video/mkv',

  zip: 'application/zip application/x-zip application/x-zip-compressed',
  gz: 'application/gzip application/x-gzip',
  rar: 'application/vnd.rar application/x-rar application/rar',
  zst: 'application/zstd',
  lz4: 'application/x-lz4',
  lz: 'application/x-lzip',
  z: 'application/x-compress',
  alz: 'application/x-alz-compressed application/x-alz',
  egg: 'application/x-egg',
  rpm: 'application/x-rpm',
  exe: 'application/vnd.microsoft.portable-executable application/x-dosexec',
  msi: 'application/x-msi',
  elf: 'application/x-elf application/x-executable',
  ttf: 'font/ttf application/x-font-ttf font/sfnt',
  otf: 'font/otf application/x-font-otf font/sfnt',
  woff: 'font/woff application/font-woff',

  csv: 'text/csv application/csv text/x-csv text/comma-separated-values',
  md: 'text/markdown text/x-markdown',
  json: 'application/json text/json',
  yaml: 'application/yaml application/x-yaml text/yaml text/x-yaml',
  yml: 'application/yaml application/x-yaml text/yaml text/x-yaml',
  vcf: 'text/vcard',
  py: 'text/x-python',
  script: 'application/x-script',
};

export const UNKNOWN_TYPE = 'application/octet-stream';
export const SVG_TYPE = 'image/svg+xml';

const TEXT_TYPE =
  /^(text|message)\/|[/+](json5?|xml|yaml|toml|sql|mbox)$|^model\/(obj|stl|mtl)$|\/x-(ndjson|c?sh|httpd-php|subrip|(la)?tex|pem-file|mpegurl)$/;

const ownTypes = (extension: string) =>
  Object.hasOwn(OWN_TYPES, extension) ? words(OWN_TYPES[extension] ?? '') : [];

export function typeOf(extension: string): string | undefined {
  return ownTypes(extension)[0] ?? mime.types[extension];
}

export const ownExtensionOf = (type: string) =>
  Object.keys(OWN_TYPES).find((extension) => ownTypes(extension).includes(type));

/** Whether `type`, in lower case, is any of the spellings of the extension's type. */
export function isSpellingOf(type: string, extension: string): boolean {
  if (type === typeOf(extension) || ownTypes(extension).includes(type)) return true;
  return mime.extensions[type]?.includes(extension) ?? false;
}

/** SVG is text too, but it has a mark, so a name alone does not make a file one. */
export function isTextExtension(extension: string): boolean {
  const type = typeOf(extension) ?? '';
  return TEXT_TYPE.test(type) && !type.startsWith('image/');
}
