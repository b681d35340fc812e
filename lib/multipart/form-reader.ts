import { cleanFileName } from '../common/file-names.js';
import { requestCutOff } from '../common/upload-error.js';
import { BodyReader } from '../http/body-reader.js';
import type { Exchange } from '../http/exchange.js';
import { checkRequestSize } from '../rules/limits.js';
import { FormParser, type ParserSettings } from './form-parser.js';
import { PartBody } from './part-body.js';
import type { PartHead } from './part-head.js';

export interface FieldPart {
  name: string;
  value: string;
}

export interface FilePart extends Pick<PartHead, 'name' | 'mimetype' | 'encoding'> {
  /** As it was sent. */
  fileName: string;
  /** Its last segment, made safe. */
  cleanName: string;
  body: PartBody;
}

export type FormPart = FieldPart | FilePart;

export const isFilePart = (part: FormPart): part is FilePart => 'body' in part;

/** Gives the parts of a multipart request in order, reading no faster than they are used. */
export class FormReader {
  bytesRead = 0;
  readonly #reader: BodyReader;
  readonly #parser: FormParser;
  readonly #parts: FormPart[] = [];
  #currentFile = '';

  constructor(
    private readonly exchange: Exchange,
    private readonly settings: ParserSettings,
  ) {
    this.#parser = new FormParser(exchange.req.headers, settings, {
      field: (name, value) => this.#add({ name, value }),
      file: (head) => this.#addFile(head),
    });
    this.#reader = new BodyReader(exchange.body);
    this.#reader.start({ write: (chunk) => this.#write(chunk), end: () => this.#end() });
  }

  get isOpen(): boolean {
    return this.#reader.isOpen;
  }

  get isFromX5(): boolean {
    return this.#parser.isFromX5;
  }

  /** Gives `undefined` only after a well-formed end. Read a file's body before calling it again. */
  async next(): Promise<FormPart | undefined> {
    const reader = this.#reader;
    while (reader.isOpen && this.#parts.length === 0) await reader.backpressure.untilWoken();
    reader.throwIfCut();
    return this.#parts.shift();
  }

  /** Stops reading. Whoever waits on the form gets the error, unless it has all been read. */
  abort(error: unknown): void {
    this.#reader.stop(error);
  }

  #write(chunk: Buffer): void {
    this.bytesRead += chunk.length;
    checkRequestSize(this.settings.limits, this.bytesRead, this.#currentFile);
    this.#parser.write(chunk);
  }

  #end(): void {
    if (this.bytesRead > 0) return this.#parser.end();
    const { req, hasClientLeft } = this.exchange;
    // HTTP/2 ends a cancelled request as it does a whole one, and that is no empty form.
    if (hasClientLeft || Number(req.headers['content-length']) > 0) throw requestCutOff();
  }

  #addFile({ name, fileName = '', mimetype, encoding }: PartHead): PartBody {
    const cleanName = cleanFileName(fileName);
    if (fileName) this.#currentFile = cleanName;
    const body = new PartBody(this.#reader);
    this.#add({ name, fileName, cleanName, mimetype, encoding, body });
    return body;
  }

  #add(part: FormPart): void {
    this.#parts.push(part);
    this.#reader.backpressure.wakeReader();
  }
}
