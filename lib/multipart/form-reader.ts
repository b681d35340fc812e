import type { Readable, Writable } from 'node:stream';
import { cleanFileName } from '../common/file-names.js';
import { bufferSizeAmong, describeSize } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { Intake } from '../files/intake.js';
import { checkRequestSize, type RequestLimits } from '../rules/limits.js';
import { decodeText, isKnownCharset } from './charset.js';
import { startParser } from './form-parser.js';
import { PartBody, type BodyHost } from './part-body.js';
import { charsetOf, parsePartHead, type PartHead } from './part-head.js';
import { isX5Field } from '../common/x5-fields.js';

export interface FieldPart {
  name: string;
  value: string;
}

export interface FilePart extends PartHead {
  fileName: string;
  body: PartBody;
}

export type Part = FieldPart | FilePart;

export const isFilePart = (part: Part): part is FilePart => 'body' in part;

let openForms = 0;

/** Gives the parts of a multipart request in order, reading no faster than they are used. */
export class FormReader implements BodyHost {
  bytesRead = 0;
  isFromX5 = false;
  isOpen = true;
  readonly #parts: Part[] = [];
  readonly #parser?: Writable;
  #charset: string;
  #currentFile = '';
  #textBytes = 0;
  #heldBytes = 0;
  #hasEnded = false;
  #failure?: { error: unknown };
  #waiter?: () => void;
  private readonly req: Readable;
  private readonly limits: RequestLimits;

  constructor({ exchange, limits, rules: { charset = 'utf-8' } }: Intake) {
    const req = (this.req = exchange.body);
    this.limits = limits;
    openForms++;
    const declared = charsetOf(exchange.req.headers['content-type'] ?? '');
    this.#charset = declared && isKnownCharset(declared) ? declared : charset;
    this.#parser = startParser(exchange.req, limits.multer, {
      readHead: (raw) => this.#readHead(raw),
      field: (head, bytes) => this.#guard(() => this.#addField(head, bytes)),
      file: (head, stream) => this.#addFile(head, new PartBody(stream, this)),
      end: () => this.#end(),
      fail: (error) => this.abort(error),
    });
    if (req.destroyed) this.#onClose();
    else if (this.isOpen)
      req.on('data', this.#onData).on('end', this.#onEnd).on('close', this.#onClose).resume();
  }

  /** Gives `undefined` only after a well-formed end. Read a file's body before calling it again. */
  async next(): Promise<Part | undefined> {
    await this.until(() => this.#hasEnded || this.#parts.length > 0);
    return this.#parts.shift();
  }

  /** Stops reading. Whoever waits on the form gets the error, unless it has all been read. */
  abort(error: unknown): void {
    if (!this.isOpen) return;
    this.#failure = { error };
    this.#close();
    this.req.pause();
  }

  hold(bytes: number): void {
    this.#heldBytes += bytes;
    if (bytes > 0) this.wake();
    if (!this.isOpen) return;
    if (this.#heldBytes >= bufferSizeAmong(openForms)) this.req.pause();
    else this.req.resume();
  }

  wake(): void {
    // After this turn of the event loop, so that the chunks it brings go into one batch.
    if (this.#waiter) setImmediate(this.#waiter);
    this.#waiter = undefined;
  }

  async until(isReady: () => boolean): Promise<void> {
    while (!this.#failure && !isReady()) await new Promise<void>((go) => (this.#waiter = go));
    if (this.#failure) throw this.#failure.error;
  }

  readonly #onData = (chunk: Buffer) =>
    this.#guard(() => {
      this.bytesRead += chunk.length;
      checkRequestSize(this.limits, this.bytesRead, this.#currentFile);
      this.#parser?.write(chunk);
    });

  readonly #onEnd = () => this.#parser?.end();

  readonly #onClose = () => {
    if (this.req.readableEnded) return;
    this.abort(new UploadError('REQUEST_ABORTED', 'The request was cut off before its end.'));
  };

  /** X5 sends UTF-8 whatever the page's charset is. */
  get #charsets(): string[] {
    return this.isFromX5 ? ['utf-8', this.#charset] : [this.#charset, 'utf-8'];
  }

  #readHead(raw: string): PartHead {
    this.#countText(raw.length);
    const head = parsePartHead(raw, this.#charsets);
    const { headerPairs = Infinity } = this.limits.multer;
    if (head.headerCount > headerPairs) {
      throw new UploadError('FIELD_LIMIT', `A part is over the limit of ${headerPairs} headers.`);
    }
    this.isFromX5 ||= isX5Field(head.name);
    return head;
  }

  #addField({ name, charset }: PartHead, bytes: Buffer): void {
    this.#countText(bytes.length);
    const charsets = charset ? [charset, ...this.#charsets] : this.#charsets;
    const value = decodeText(bytes, charsets, `The field "${name}"`);
    if (name === '_charset_' && isKnownCharset(value)) this.#charset = value;
    this.#parts.push({ name, value });
    this.wake();
  }

  #addFile(head: PartHead, body: PartBody): void {
    const { fileName = '' } = head;
    if (fileName) this.#currentFile = cleanFileName(fileName);
    this.#parts.push({ ...head, fileName, body });
    this.wake();
  }

  #countText(bytes: number): void {
    this.#textBytes += bytes;
    if (this.#textBytes <= this.limits.textSize) return;
    const limit = describeSize(this.limits.textSize);
    throw new UploadError('FIELD_LIMIT', `The form's text fields are over the limit of ${limit}.`);
  }

  #guard(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.abort(error);
    }
  }

  #end(): void {
    if (!this.isOpen) return;
    this.#hasEnded = true;
    this.#close();
  }

  #close(): void {
    openForms--;
    this.isOpen = false;
    this.req.off('data', this.#onData).off('end', this.#onEnd).off('close', this.#onClose);
    this.wake();
  }
}
