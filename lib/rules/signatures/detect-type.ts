import { cleanFileName } from '../../common/file-names.js';
import { compareFormat, compareSignature, SHARED } from './check-signature.js';
import type { SignatureTable } from './custom-signatures.js';
import { words, type Format } from './formats/format.js';
import { FREE_TEXT_FORMATS, SCRIPT, SUSPECTED_SVG, TEXT_FORMATS } from './formats/texts.js';
import { FORMATS, identify } from './identify.js';
import { isTextExtension, typeOf, UNKNOWN_TYPE } from './media-types.js';
import type { Sample } from './sample.js';

export interface DetectedType {
  /** `application/octet-stream` if the content is not known, or the file is empty. */
  mimetype: string;
  /** In lower case, without the dot. Empty if the content has none. */
  extension: string;
}

/** Many formats are one of these inside, and only the name tells which. */
const WRAPPERS = words('zip cfb tif');
/** These say too little of a file to name it by. */
const VAGUE = [...FREE_TEXT_FORMATS, SCRIPT, SUSPECTED_SVG];

/** Endings that are surely meant as extensions. Any other may be part of the name. */
const KNOWN_EXTENSIONS = new Set([
  ...FORMATS.flatMap(({ extensions }) => extensions).filter((each) => !SHARED.includes(each)),
  ...words('csv tsv json md htm xhtml shtml js mjs css hta vbs ps1 bat cmd sh cgi pl py rb'),
  ...words('php php3 php4 php5 php7 php8 pht phtml phar jsp jspx asp aspx ashx asmx cshtml cfm'),
]);

/** Unlike archives, databases and programs, these rarely have an extension that we do not know. */
const EVERYDAY = words(
  'jpg png gif webp bmp heic heif avif pdf doc docx xls xlsx ppt pptx hwp hwpx odt ods odp ' +
    'mp4 mov webm mkv avi mp3 m4a wav',
);

/** Text without a mark is `text/plain` whatever its name, so that `extension` is safe to save by. */
export async function detectType(sample: Sample): Promise<DetectedType> {
  const format = sample.size > 0 ? await identify(sample) : undefined;
  if (!format) return { mimetype: UNKNOWN_TYPE, extension: '' };
  const [usual = ''] = format.extensions;
  const isNamedKind = WRAPPERS.includes(usual) && format.extensions.includes(sample.extension);
  const extension = isNamedKind && typeOf(sample.extension) ? sample.extension : usual;
  return {
    mimetype: typeOf(extension) ?? UNKNOWN_TYPE,
    extension: extension === 'script' || extension === 'cfb' ? '' : extension,
  };
}

/** The name with the content's extension, unless the name fits or the content is not known. */
export async function fixName(
  name: string,
  sample: Sample,
  custom: SignatureTable,
): Promise<{ name: string; mimetype: string } | undefined> {
  const named = sample.extension;
  const isCustom = custom.has(named);
  if (isCustom && (await compareSignature(sample, custom)) !== 'different') return undefined;
  const format = await identify(sample);
  if (!format || VAGUE.includes(format) || fits(format, named)) return undefined;
  const { extension, mimetype } = await detectType(sample);
  if (!extension) return undefined;

  const isKnown = isCustom || KNOWN_EXTENSIONS.has(named);
  if (named && !isKnown && !EVERYDAY.includes(extension)) return undefined;
  const stem = isKnown ? name.slice(0, name.lastIndexOf('.')) : name;
  const fixed = stem.toLowerCase().endsWith(`.${extension}`) ? stem : `${stem}.${extension}`;
  return { name: cleanFileName(fixed), mimetype };
}

function fits(format: Format, extension: string): boolean {
  if (compareFormat(format, extension) === 'same') return true;
  if (TEXT_FORMATS.includes(format) && isTextExtension(extension)) return true;
  const type = typeOf(extension);
  return !!type && format.extensions.some((each) => typeOf(each) === type);
}
