import { refusal } from '../../common/refusals.js';
import type { UploadError } from '../../common/upload-error.js';
import type { Format } from './formats/format.js';
import { FREE_TEXT_FORMATS, SCRIPT } from './formats/texts.js';
import { identify } from './identify.js';
import { isSpellingOf, isTextExtension, typeOf } from './media-types.js';
import type { Sample } from './sample.js';

const SVG_TYPE = 'image/svg+xml';

/** Applies the `allowedTypes` rule, and gives the refusal if there is one. */
export async function validateType(
  allowed: readonly string[] | undefined,
  name: string,
  sample: Sample,
): Promise<UploadError | undefined> {
  if (!allowed || (await findAllowedType(sample, allowed))) return undefined;
  return refusal('TYPE_REFUSED', { fileName: name, allowed });
}

/** The media type of the content, if the list has it or a pattern that covers it. */
export async function findAllowedType(sample: Sample, allowed: readonly string[]) {
  const listed = allowed.map((type) => type.toLowerCase());
  const readings = readingsOf(await identify(sample), sample.extension);
  // SVG can hold script, so no pattern covers it, nor what a browser would open as SVG.
  const mayBeSvg = [sample.extension, ...readings].some((each) => typeOf(each) === SVG_TYPE);
  if (mayBeSvg && !listed.includes(SVG_TYPE)) return undefined;

  for (const extension of readings) {
    const type = typeOf(extension);
    const covers = (entry: string) =>
      entry === '*/*' ||
      (entry.endsWith('/*') && type?.startsWith(entry.slice(0, -1))) ||
      isSpellingOf(entry, extension);
    if (listed.some(covers)) return type ?? 'application/octet-stream';
  }
  return undefined;
}

/** The extensions whose types the file has. Its own counts only where the content bears it out. */
function readingsOf(format: Format | undefined, extension: string): string[] {
  if (!format) return ['bin'];
  const isAnyText = format === SCRIPT || FREE_TEXT_FORMATS.includes(format);
  if (isAnyText && isTextExtension(extension)) return [extension];
  const usual = format.extensions.slice(0, 1);
  return format.extensions.includes(extension) ? [extension, ...usual] : usual;
}
