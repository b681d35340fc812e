import { checkFields, type Fields } from './fields.js';

/** A `File`, or any `Blob` with what a `File` would tell. */
export type UploadInput =
  | File
  | {
      file: Blob;
      name?: string;
      /** The parent path within the chosen folder. @default from `webkitRelativePath` */
      folder?: string;
      metadata?: Record<string, string>;
      /** In milliseconds. Without a date, no key is kept for a later resume. */
      modified?: number;
    };

export interface ClientProgress {
  /** Which of the files given. */
  index: number;
  bytes: number;
  total: number;
}

/** `localStorage` is one. */
export interface KeyStore {
  getItem(name: string): string | null | undefined;
  setItem(name: string, value: string): void;
  removeItem(name: string): void;
}

type HeaderValues = Record<string, string>;

export interface ClientOptions {
  url: string;
  /** The route's method. @default 'POST' */
  method?: 'POST' | 'PUT' | 'PATCH';
  /** `'include'` or `true` sends cookies to a `url` of another origin too. @default 'same-origin' */
  credentials?: 'same-origin' | 'include' | boolean;
  /** Aborting it does what `cancel()` does. */
  signal?: AbortSignal;
  /** All files in one request, one request a file, or resumable blocks. @default 'EXTS' */
  mode?: 'ORAF' | 'OROF' | 'EXTS';
  /** In EXTS mode, sends the bytes straight to the bucket if the server offers that. @default false */
  direct?: boolean;
  /** `'auto'` follows the line's speed and a proxy's limit. @default 10 MiB; `'auto'` in `Uploader` */
  blockSize?: number | 'auto';
  /** Sends a checksum with each block. @default false */
  checksum?: boolean;
  /** The form field that the files are sent in. @default 'DEXTUploadX5_FileData' */
  field?: string;
  /** Text for the handler's `@Body()`, sent with every file. */
  fields?: Fields;
  /**
   * How many files are sent at a time, by EXTS or OROF. `'auto'` follows their sizes, the protocol
   * and the server's limits. @default 1; `'auto'` in `Uploader`
   */
  concurrency?: number | 'auto';
  /** A function is asked before each request, so it can renew a token. */
  headers?: HeaderValues | (() => HeaderValues | Promise<HeaderValues>);
  /** @default '[SPLT]' */
  separator?: string;
  /**
   * Failures in a row, with no progress between them, that are tried again. A wait that
   * `Retry-After` asks for is not counted. @default 5
   */
  retries?: number;
  /** Doubles with each failure, up to 30 seconds. Eight times as long after a 429. @default 500 */
  retryDelayMs?: number;
  /** A request with no progress for this long is tried again. A slow handler is no stall. @default 60000 */
  stallTimeoutMs?: number;
  /** Keeps the uploads' keys across a reload. @default localStorage in a browser */
  keyStore?: KeyStore;
  onProgress?(progress: ClientProgress): void;
}

export interface Item {
  index: number;
  file: Blob;
  name: string;
  folder: string;
  /** Already joined by the separator. */
  metadata: string;
  modified?: number;
}

export function checkClientOptions(options: ClientOptions): void {
  const {
    url,
    mode = 'EXTS',
    method = 'POST',
    credentials = false,
    blockSize = 1,
    concurrency = 1,
    stallTimeoutMs = 1,
  } = options;
  if (!url) throw new TypeError('url is required.');
  if (!['ORAF', 'OROF', 'EXTS'].includes(mode))
    throw new TypeError('mode must be ORAF, OROF or EXTS.');
  if (!['POST', 'PUT', 'PATCH'].includes(method))
    throw new TypeError('method must be POST, PUT or PATCH.');
  if (!['same-origin', 'include', true, false].includes(credentials))
    throw new TypeError("credentials must be 'same-origin', 'include' or a boolean.");
  for (const [name, count] of Object.entries({ blockSize, concurrency })) {
    if (count !== 'auto' && (!Number.isSafeInteger(count) || count < 1))
      throw new TypeError(`${name} must be a whole number above 0, or 'auto'.`);
  }
  if (typeof stallTimeoutMs !== 'number' || !(stallTimeoutMs > 0))
    throw new TypeError('stallTimeoutMs must be a number above 0.');
  checkFields(options.field, options.fields);
}

export const listOf = (files: UploadInput | Iterable<UploadInput>) =>
  Symbol.iterator in files ? [...files] : [files];

export function toItem(input: UploadInput, index: number, separator = '[SPLT]'): Item {
  const given = 'file' in input ? input : { file: input };
  const file: Partial<File> & Blob = given.file;
  const name = given.name ?? file.name;
  if (!name) throw new TypeError('A Blob needs a name.');
  const texts = Object.entries(given.metadata ?? {}).flat();
  // The wire has no escape for it, so the pairs would be misread.
  if (texts.some((text) => String(text).includes(separator))) {
    throw new TypeError(`The metadata of "${name}" holds the separator ${separator}.`);
  }
  return {
    index,
    file,
    name,
    folder: given.folder ?? file.webkitRelativePath?.split('/').slice(0, -1).join('/') ?? '',
    metadata: texts.join(separator),
    modified: given.modified ?? file.lastModified,
  };
}
