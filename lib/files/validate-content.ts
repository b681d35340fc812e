import { extensionOf } from '../common/file-names.js';
import { totalLength } from '../common/sizes.js';
import { hasCode, type UploadError } from '../common/upload-error.js';
import { validateExtension } from '../rules/extensions.js';
import type { FieldRules } from '../rules/route-rules.js';
import { validateType } from '../rules/signatures/allowed-types.js';
import { validateSignature } from '../rules/signatures/check-signature.js';
import { fixName } from '../rules/signatures/detect-type.js';
import { HEAD_BYTES, validateHead } from '../rules/signatures/validate-head.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { TempFile } from './temp-file.js';
import type { DeliveryContext } from './upload-context.js';
import { applyFilterAction, type KnownFacts, rulesFor } from './validation.js';

export const isContentRefusal = (error: unknown) =>
  hasCode(error, 'SIGNATURE_REFUSED', 'TYPE_REFUSED');

const judgesContent = (rules: FieldRules) =>
  !!rules.allowedTypes || rules.signature !== 'noChecking';

/**
 * Applies the rules on a whole file's content, and gives the file with its extension fixed. It
 * throws a refusal, or gives it if the rules ask for that. `name` is the cleaned last segment.
 */
export async function validateContent<File extends IncomingFile>(
  context: DeliveryContext,
  sent: File,
  sentName: string,
  temp: TempFile,
): Promise<{ file: File; refusal?: UploadError }> {
  const field = sent.fieldName;
  const [rules = context.rules] = rulesFor(context, { name: sentName, field });
  if (!rules.fixExtension && !judgesContent(rules)) return { file: sent };

  const fixed =
    rules.fixExtension &&
    (await fixName(sentName, temp.sample(sent.extension), rules.signatureTable));
  const name = fixed ? fixed.name : sentName;
  const file = fixed ? renamed(sent, sentName, fixed) : sent;

  const sample = temp.sample(file.extension);
  const refusal =
    (fixed ? validateExtension(rules, name) : undefined) ??
    (await validateSignature(rules, name, sample)) ??
    (await validateType(rules.allowedTypes, name, sample));
  return { file, refusal: applyFilterAction(context, { name, field }, [refusal]) };
}

function renamed<File extends IncomingFile>(
  file: File,
  sentName: string,
  { name, mimetype }: { name: string; mimetype: string },
): File {
  // `multer.preservePath` keeps folders before the name.
  const originalName = file.originalName.slice(0, -sentName.length) + name;
  return { ...file, originalName, extension: extensionOf(name), mimetype };
}

/** Refuses a file by its first bytes where those settle it, so that the rest need not be sent. */
export class HeadCheck {
  readonly #head = Buffer.allocUnsafe(HEAD_BYTES);
  #length = 0;
  #isDone = false;

  private constructor(
    private readonly context: DeliveryContext,
    private readonly known: Required<KnownFacts>,
    private readonly rules: FieldRules,
  ) {}

  /** There is none if no rule could refuse the request by the content. */
  static for(context: DeliveryContext, { name, field }: KnownFacts): HeadCheck | undefined {
    if (name === undefined || field === undefined) return undefined;
    const [rules = context.rules] = rulesFor(context, { name, field });
    const canRefuse = judgesContent(rules) && rules.filterAction === 'error';
    return canRefuse ? new HeadCheck(context, { name, field }, rules) : undefined;
  }

  /** Takes the file's bytes from its start. */
  add(batch: Buffer[]): void {
    if (this.#length < HEAD_BYTES) {
      const length = Math.min(HEAD_BYTES - this.#length, totalLength(batch));
      Buffer.concat(batch, length).copy(this.#head, this.#length);
    }
    this.#length += totalLength(batch);
  }

  /** Does nothing until the file has proved longer than its head, and nothing a second time. */
  async run(): Promise<void> {
    if (this.#isDone || this.#length <= HEAD_BYTES) return;
    this.#isDone = true;
    const refusal = await validateHead(this.rules, this.known.name, this.#head);
    applyFilterAction(this.context, this.known, [refusal]);
  }
}
