import { Readable, type Writable } from 'node:stream';
import multer from 'multer';
import { ChunkList } from '../common/chunk-list.js';
import { randomId } from '../common/ids.js';
import { describeSize, KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { MulterLimits } from '../rules/upload-rules.js';
import type { ByteSink } from './byte-sink.js';
import { malformedForm } from './part-head.js';

type Middleware = (req: object, res: object, next: (error?: unknown) => void) => void;

const TEXT_BATCH_BYTES = 64 * KiB;
// Latin-1 makes busboy hand over a field's bytes unchanged.
const AS_TEXT = '\r\nContent-Type: text/plain; charset=latin1';
const AS_FILE = '; filename="file"';

/** By multer's code: the limit that was passed, and how to say so. */
const LIMITS: Record<string, [keyof MulterLimits, (limit: number) => string]> = {
  LIMIT_PART_COUNT: ['parts', (most) => `The form is over the limit of ${most} parts`],
  LIMIT_FIELD_COUNT: ['fields', (most) => `The form is over the limit of ${most} text fields`],
  LIMIT_FIELD_KEY: [
    'fieldNameSize',
    (most) => `A field name is over the limit of ${most} characters`,
  ],
  LIMIT_FIELD_VALUE: ['fieldSize', (most) => `A field is over the limit of ${describeSize(most)}`],
  LIMIT_FIELD_NESTING: [
    'fieldNestingDepth',
    (most) => `A field is nested past the limit of ${most}`,
  ],
  LIMIT_FIELD_ARRAY_INDEX: [
    'fieldArrayIndexLimit',
    (most) => `An index is over the limit of ${most}`,
  ],
};

/**
 * multer for one request: it reads the text fields, and throws at a part that passes its limits.
 *
 * Its parser, busboy, skips a part whose headers it cannot read, and knows no transfer encoding,
 * nested part or Asian code page. So it gets a plain form of our own making, whose parts are
 * already decoded and whose files are empty.
 */
export class MulterForm {
  /** Made for the first part that needs it, since many forms have nothing but a file. */
  #busboy?: Writable;
  #delimiter = '';
  #fieldName = '';
  #value?: string;
  #failure?: UploadError;

  constructor(private readonly limits: MulterLimits) {}

  /** Only `parts` and `fieldNameSize` are multer's to apply to a file. */
  checkFile(name: string): void {
    if (this.limits.parts === undefined && this.limits.fieldNameSize === undefined) return;
    this.#openPart(name, AS_FILE);
    this.#write(this.#delimiter);
  }

  openField(name: string, onValue: (bytes: Buffer) => void): ByteSink {
    this.#openPart(name, AS_TEXT);
    // busboy keeps each chunk of a field until the field ends, so it gets few and large ones.
    const text = new ChunkList();
    const flush = () => text.take().forEach((chunk) => this.#write(chunk));
    return {
      write: (bytes) => {
        text.add(bytes);
        if (text.length >= TEXT_BATCH_BYTES) flush();
      },
      end: () => {
        flush();
        this.#write(this.#delimiter);
        onValue(this.#takeValue());
      },
    };
  }

  #openPart(name: string, kind: string): void {
    if (!this.#busboy) this.#start();
    this.#fieldName = name;
    const quoted = name.replace(/["\\\p{Cc}]/gu, '_');
    this.#write(`\r\nContent-Disposition: form-data; name="${quoted}"${kind}\r\n\r\n`);
  }

  #start(): void {
    // No sender can know this boundary, so no field can hold it.
    const boundary = randomId();
    const headers = {
      'content-type': `multipart/form-data; boundary=${boundary}`,
      'transfer-encoding': 'chunked',
    };
    // multer would read all of a real request before it reported an error. This one has no body.
    const standIn = Object.assign(new Readable({ read() {} }), { headers, readable: false });
    const options = {
      limits: this.limits,
      defParamCharset: 'utf8',
      fileFilter: (_req: unknown, _file: unknown, answer: multer.FileFilterCallback) =>
        answer(null, false),
      streamHandler: (_req: unknown, busboy: Writable) => (this.#busboy = busboy),
    };
    (multer(options).any() as Middleware)(standIn, {}, (error) => {
      if (error) this.#failure = explain(error, this.limits, this.#fieldName);
    });
    this.#busboy?.on('field', (_name, value: string) => (this.#value = value));
    this.#delimiter = `\r\n--${boundary}`;
    this.#write(this.#delimiter);
  }

  #write(bytes: Buffer | string): void {
    this.#busboy?.write(bytes);
    if (this.#failure) throw this.#failure;
  }

  /** Fields and files keep their order only because multer gives a field as soon as it has ended. */
  #takeValue(): Buffer {
    const value = this.#value;
    this.#value = undefined;
    if (value !== undefined) return Buffer.from(value, 'latin1');
    throw new UploadError('MISCONFIGURED', 'multer 2.5 is required, with busboy 1.6.');
  }
}

function explain(error: unknown, limits: MulterLimits, fieldName: string): UploadError {
  const { code = '', field: named, message = '' } = error as Record<string, string | undefined>;
  const passed = LIMITS[code];
  if (!passed) return malformedForm(message.toLowerCase());
  const [name, describe] = passed;
  const limit = limits[name] ?? 0;
  const field = named && fieldName;
  const place = field ? `: "${field.slice(0, 100)}"` : '';
  return new UploadError('FIELD_LIMIT', `${describe(limit)}${place}.`, undefined, { field, limit });
}
