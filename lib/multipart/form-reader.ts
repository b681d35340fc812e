import type { Readable } from 'node:stream';
import { cleanFileName } from '../common/file-names.js';
import { requestCutOff } from '../common/upload-error.js';
import { Backpressure } from '../http/backpressure.js';
import type { Exchange } from '../http/exchange.js';
import { checkRequestSize } from '../rules/limits.js';
import { FormParser, type ParserSettings } from './form-parser.js';
import { PartBody, type BodyHost } from './part-body.js';
import type { PartHead } from './part-head.js';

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

/** Gives the parts of a multipart request in order, reading no faster than they are used. */
export class FormReader implements BodyHost {
  bytesRead = 0;
  isOpen = true;
  readonly backpressure: Backpressure;
  readonly #body: Readable;
  readonly #parser: FormParser;
  readonly #parts: Part[] = [];
  #currentFile = '';
  #hasEnded = false;
  #failure?: { error: unknown };

  constructor(
    private readonly exchange: Exchange,
    private readonly settings: ParserSettings,
  ) {
    const { req, body } = exchange;
    this.#body = body;
    this.#parser = new FormParser(req.headers, settings, {
      field: (name, value) => this.#add({ name, value }),
      file: (head, stream) => this.#addFile(head, new PartBody(stream, this)),
      end: () => this.#end(),
      fail: (error) => this.abort(error),
    });
    this.backpressure = new Backpressure(body);
    if (body.readableEnded) this.#onEnd();
    else if (body.destroyed) this.#onClose();
    else body.on('data', this.#onData).on('end', this.#onEnd).on('close', this.#onClose).resume();
  }

  get isFromX5(): boolean {
    return this.#parser.isFromX5;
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
    this.#body.pause();
  }

  async until(isReady: () => boolean): Promise<void> {
    while (!this.#failure && !isReady()) await this.backpressure.untilWoken();
    if (this.#failure) throw this.#failure.error;
  }

  readonly #onData = (chunk: Buffer) =>
    this.#guard(() => {
      this.bytesRead += chunk.length;
      checkRequestSize(this.settings.limits, this.bytesRead, this.#currentFile);
      this.backpressure.noteArrival(chunk);
      this.#parser.write(chunk);
    });

  readonly #onEnd = () =>
    this.#guard(() => {
      const { exchange } = this;
      const hadBytes = Number(exchange.req.headers['content-length']) > 0;
      // HTTP/2 ends a cancelled request as it does a whole one, and that is no empty form.
      if (this.bytesRead === 0 && (hadBytes || exchange.hasClientLeft)) throw requestCutOff();
      this.#parser.end();
    });

  readonly #onClose = () => {
    if (!this.#body.readableEnded) this.abort(requestCutOff());
  };

  #addFile(head: PartHead, body: PartBody): void {
    const { fileName = '' } = head;
    if (fileName) this.#currentFile = cleanFileName(fileName);
    this.#add({ ...head, fileName, body });
  }

  #add(part: Part): void {
    this.#parts.push(part);
    this.backpressure.wakeReader();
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
    this.backpressure.close();
    this.isOpen = false;
    this.#body.off('data', this.#onData).off('end', this.#onEnd).off('close', this.#onClose);
    this.backpressure.wakeReader();
  }
}
