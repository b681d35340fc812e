import { refusal } from '../../common/refusals.js';
import type { UploadError } from '../../common/upload-error.js';
import type { Format } from './formats/format.js';
import { FREE_TEXT_FORMATS, HTML, MARKUP_FORMATS, SCRIPT } from './formats/texts.js';
import { identify } from './identify.js';
import { isSpellingOf, isTextExtension, SVG_TYPE, typeOf, UNKNOWN_TYPE } from './media-types.js';
import type { Sample } from './sample.js';

/** Applies the `allowedTypes` rule, and gives the refusal if there is one. */
export async function validateType(
  allowed: readonly string[] | undefined,
  name: string,
  sample: Sample,
): Promise<UploadError | undefined> {
  if (!allowed || (await findAllowedType(sample, allowed))) return undefined;
  const detectedType = judgedType(await identify(sample), sample.extension);
  return refusal('TYPE_REFUSED', { fileName: name, allowed, detectedType });
}

/** The media type of the content, if the list has it or a pattern that covers it. */
export async function findAllowedType(sample: Sample, allowed: readonly string[]) {
  return allowedTypeOf(await identify(sample), sample.extension, allowed);
}

export function allowedTypeOf(
  format: Format | undefined,
  named: string,
  allowed: readonly string[],
) {
  const listed = allowed.map((type) => type.toLowerCase());
  const readings = readingsOf(format, named);
  // SVG can hold script, so no pattern covers it, nor what a browser would open as SVG.
  const mayBeSvg = [named, ...readings].some((each) => typeOf(each) === SVG_TYPE);
  if (mayBeSvg && !listed.includes(SVG_TYPE)) return undefined;

  for (const extension of readings) {
    const type = typeOf(extension);
    const covers = (entry: string) =>
      entry === '*/*' ||
      (entry.endsWith('/*') && type?.startsWith(entry.slice(0, -1))) ||
      isSpellingOf(entry, extension);
    if (listed.some(covers)) return type ?? UNKNOWN_TYPE;
  }
  return undefined;
}

/** The type that a refusal names. */
export function judgedType(format: Format | undefined, extension: string): string {
  return readingsOf(format, extension).map(typeOf).find(Boolean) ?? UNKNOWN_TYPE;
}

/** The extensions whose types the file has. Its own counts only where the content bears it out. */
function readingsOf(format: Format | undefined, extension: string): string[] {
  if (!format) return ['bin'];
  if (isTextOfKind(format, extension)) return [extension];
  const usual = format.extensions.slice(0, 1);
  return format.extensions.includes(extension) ? [extension, ...usual] : usual;
}

/** Most kinds of text have no mark, so their name is believed. */
function isTextOfKind(format: Format, extension: string): boolean {
  if (!isTextExtension(extension)) return false;
  const type = typeOf(extension) ?? '';
  // A page or a script is no playlist or 3D model, and must not pass as `audio/*` or `model/*`.
  if (format === SCRIPT || MARKUP_FORMATS.includes(format)) {
    return (
      /^(text|message|application)\//.test(type) ||
      (type.endsWith('+xml') && format !== HTML && format !== SCRIPT)
    );
  }
  return FREE_TEXT_FORMATS.includes(format);
}
