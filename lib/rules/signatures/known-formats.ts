/**
 * Each row lists extensions, then the formats that ordinary files with them have. A format is a
 * name that file-type gives, or one from `OWN_MARKS`. Extensions whose files often have no mark
 * (txt, csv, xml, svg, dat, dot, pot, dmg) are left out on purpose.
 */
const WORD = 'docx docm dotx dotm';
const EXCEL = 'xlsx xlsm xltx xltm';
const POWERPOINT = 'pptx pptm potx potm ppsx ppsm';
const ISO_MEDIA = 'mp4 m4a m4b m4p m4v mov qt 3gp 3g2 f4v heic heif hif avif cr3';
const OGG = 'ogg oga ogv ogx opus spx';

const ROWS: [extensions: string, formats: string][] = [
  ['hwp hwt', 'cfb hwp3 hwpml hwpx'],
  ['hwpx', 'zip cfb'],
  ['cell show', 'any-zip cfb'],
  // A password turns these into compound files.
  [WORD, `${WORD} zip cfb`],
  [EXCEL, `${EXCEL} zip cfb`],
  [POWERPOINT, `${POWERPOINT} zip cfb`],
  ['xlsb vsdx', 'any-zip cfb'],
  // Business sites export web pages and plain tables under these names, and Office opens them.
  ['doc', `cfb rtf markup ${WORD}`],
  ['xls xlt', `cfb markup table ${EXCEL}`],
  ['ppt pps', `cfb ${POWERPOINT}`],
  ['msg msi vsd', 'cfb'],
  ['odt ott', 'odt ott zip'],
  ['ods ots', 'ods ots zip'],
  ['odp otp', 'odp otp zip'],
  ['odg otg', 'odg otg zip'],
  ['zip zipx jar war apk aab ipa xpi epub', 'any-zip'],
  ['pdf', 'pdf'],
  ['ai', 'pdf ps eps'],
  ['eps', 'ps eps'],
  ['jpg jpeg jpe jfif pjpeg', 'jpg'],
  ['png apng', 'png apng'],
  ['tif tiff dng nef arw cr2', 'tiff'],
  ['psd psb', 'psd'],
  ['ico', 'ico png'],
  ['jp2 jpx jpf j2k j2c', 'jp2 jpx j2c'],
  [ISO_MEDIA, ISO_MEDIA],
  [OGG, `${OGG} ogm`],
  ['mkv mka webm', 'mkv webm'],
  ['wmv wma asf', 'asf'],
  ['mpg mpeg', 'mpg mts'],
  ['mp3', 'mp3 mp2 id3'],
  ['aac', 'aac id3 mp4 m4a'],
  ['flac', 'flac id3'],
  ['wav', 'wav rf64'],
  ['aif aiff aifc', 'aif'],
  ['mid midi', 'mid'],
  ['gz tgz', 'gz tar.gz'],
  ['exe dll', 'exe'],
  ['ttf otf', 'ttf otf ttc apple-font'],
];

const NAMED_AS_THEIR_FORMAT =
  'gif bmp webp jxl rtf dwg avi flv amr 7z rar alz egg bz2 xz tar cab woff woff2';

export const FORMATS_BY_EXTENSION: ReadonlyMap<string, string[]> = new Map([
  ...NAMED_AS_THEIR_FORMAT.split(' ').map((name) => [name, [name]] as [string, string[]]),
  ...ROWS.flatMap(([extensions, formats]) =>
    extensions.split(' ').map((name) => [name, formats.split(' ')] as [string, string[]]),
  ),
]);

/* eslint-disable no-control-regex -- these match bytes, read as Latin-1 */
/** Formats that file-type lacks, or cannot tell from the head of a file alone. */
export const OWN_MARKS: Record<string, RegExp> = {
  'any-zip': /^PK(\x03\x04|\x05\x06|\x07\x08|00PK)/,
  hwp3: /^HWP Document File/,
  hwpml: /^(\xEF\xBB\xBF)?\s*<\?xml[^]*<HWPML/,
  hwpx: /^PK\x03\x04[^]*application\/hwp\+zip/,
  alz: /^ALZ\x01/,
  egg: /^(EGGA|PK\x03\x04)/,
  tiff: /^(II[*+]\0|MM\0[*+])/,
  png: /^\x89PNG\r\n\x1A\n/,
  asf: /^\x30\x26\xB2\x75\x8E\x66\xCF\x11/,
  gz: /^\x1F\x8B\x08/,
  id3: /^ID3[\x02-\x04]/,
  mp3: /^\0+(ID3|\xFF[\xE2\xE3\xF2\xF3\xFA\xFB])/,
  rf64: /^(RF64|BW64|RIFX)[^]{4}WAVE/,
  woff: /^wOFF/,
  woff2: /^wOF2/,
  'apple-font': /^true\0/,
  // Readers accept a little junk before the header, and some generators write it.
  pdf: /^(?!MZ|\x7FELF|#!|<\?php)[^]{0,1024}%PDF-\d/,
  markup: /^(\xEF\xBB\xBF)?\s*(<(?!script)[a-z!]|<\?xml|MIME-Version:)/i,
  table: /^(?!MZ|\x7FELF|#!|<)(?=[^\0\n]*[\t,])[^\0\n]*\n(?=[^\0\n]*[\t,])[^\0]*$/,
  // The first member's name comes first, and can look like any mark.
  tar: /^[^]{257}ustar/,
};
