import { FILE_FIELD, textParts } from './fields.js';
import type { ClientOptions, Item } from './options.js';

const escapeName = (name: string) => name.replace(/["\r\n]/g, encodeURIComponent);

/** A multipart body that knows where each file lies in it, which FormData does not tell. */
export class Form {
  readonly boundary = `----dext${crypto.getRandomValues(new Uint32Array(4)).join('')}`;
  readonly #blobs: Blob[] = [];
  #text = '';
  #size = 0;

  constructor(private readonly options: ClientOptions) {
    // X5 puts its licence key here. We have none to send.
    this.field('DEXTUploadX5_AuthKey', '');
    // Ahead of any file, so that the server's hooks see them.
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
  file(name: string, bytes: Blob, type: string): number {
    const head = `${this.#head(this.options.field ?? FILE_FIELD)}; filename="${escapeName(name)}"`;
    this.#add(new Blob([`${this.#text}${head}\r\nContent-Type: ${type}\r\n\r\n`]));
    const start = this.#size;
    this.#add(bytes);
    this.#text = '\r\n';
    return start;
  }

  finish(): Blob[] {
    return [...this.#blobs, new Blob([`${this.#text}--${this.boundary}--\r\n`])];
  }

  #head(name: string): string {
    return `--${this.boundary}\r\nContent-Disposition: form-data; name="${escapeName(name)}"`;
  }

  #add(blob: Blob): void {
    this.#blobs.push(blob);
    this.#size += blob.size;
  }
}
