import { FILE_FIELD, textParts } from './fields.js';
import type { ClientOptions, Item } from './options.js';
import { type BodyChunk, sizeOf } from './transport.js';

/** Asks the server to mark its replies. Unlike a header, it needs no CORS rule and cannot be replaced. */
const BOUNDARY_START = '----dext-client-';

const encoder = new TextEncoder();
const escapeName = (name: string) => name.replace(/["\r\n]/g, encodeURIComponent);

export const randomText = () =>
  Array.from(crypto.getRandomValues(new Uint32Array(4)), (word) =>
    word.toString(16).padStart(8, '0'),
  ).join('');

/** A multipart body that knows where each file lies in it, which FormData does not tell. */
export class Form {
  readonly boundary = BOUNDARY_START + randomText();
  /** The files of which it carries bytes. */
  readonly items: Item[] = [];
  readonly #chunks: BodyChunk[] = [];
  #text = '';
  #size = 0;

  constructor(private readonly options: ClientOptions) {
    // X5 puts its licence key here. We have none to send.
    this.field('DEXTUploadX5_AuthKey', '');
    // The app's fields come ahead of any file, so that the server's hooks see them.
    for (const [name, value] of textParts(options.fields)) this.field(name, value);
  }

  field(name: string, value: string): this {
    this.#text += `${this.#head(name)}\r\n\r\n${value}\r\n`;
    return this;
  }

  /** The fields that come before an item's bytes. */
  describe({ index, folder }: Item): this {
    return this.field('DEXTUploadX5_ControlId', 'dext-client')
      .field('DEXTUploadX5_UniqueId', `item-${index}`)
      .field('DEXTUploadX5_Folder', folder)
      .field('DEXTUploadX5_EXIFData', '');
  }

  /** Gives the position of the bytes in the body. */
  file(item: Item, bytes?: Blob, type = 'application/octet-stream'): number {
    const field = this.options.field ?? FILE_FIELD;
    const head = `${this.#head(field)}; filename="${escapeName(item.name)}"`;
    this.#add(encoder.encode(`${this.#text}${head}\r\nContent-Type: ${type}\r\n\r\n`));
    const start = this.#size;
    if (bytes?.size) {
      this.#add(bytes);
      this.items.push(item);
    }
    this.#text = '\r\n';
    return start;
  }

  finish(): BodyChunk[] {
    return [...this.#chunks, encoder.encode(`${this.#text}--${this.boundary}--\r\n`)];
  }

  #head(name: string): string {
    return `--${this.boundary}\r\nContent-Disposition: form-data; name="${escapeName(name)}"`;
  }

  #add(chunk: BodyChunk): void {
    this.#chunks.push(chunk);
    this.#size += sizeOf(chunk);
  }
}
