import { Readable, type Writable } from 'node:stream';
import multer from 'multer';
import { ChunkList } from '../common/chunk-list.js';
import { describeSize, KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { MulterLimits } from '../rules/upload-rules.js';
import type { ByteSink } from './byte-sink.js';
import { malformedForm, type PartHead } from './part-head.js';

export interface FormEvents {
  field(head: PartHead, value: Buffer): void;
  file(head: PartHead, stream: Readable): void;
  end(): void;
  fail(error: unknown): void;
}

/** What busboy's boundary search calls, with the bytes before a boundary or with those so far. */
type OnSearch = (
  isBoundary: boolean,
  bytes?: Buffer,
  start?: number,
  end?: number,
  mayKeep?: boolean,
) => void;
type Busboy = Writable & { _bparser?: { _cb?: OnSearch } };
type Middleware = (req: object, res: object, next: (error?: unknown) => void) => void;

const STAND_IN_HEADERS = {
  'content-type': 'multipart/form-data; boundary=unused',
  'transfer-encoding': 'chunked',
};
const FORM_END = Buffer.from('--');
const TEXT_BATCH_BYTES = 64 * KiB;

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
 * multer for one request: it turns parts into fields and file streams, within its limits.
 *
 * Its parser, busboy, skips a part whose headers it cannot read, and knows no transfer encoding,
 * nested part or Asian code page. So it gets parts that are already split and decoded, through
 * the callback of its boundary search. This is the only place that leans on busboy's internals.
 */
export class MulterForm {
  #busboy?: Busboy;
  readonly #onSearch: OnSearch;
  #head!: PartHead;

  constructor(limits: MulterLimits, events: FormEvents) {
    const storage = {
      _handleFile: (_req: unknown, file: { stream: Readable }, done: () => void) => {
        events.file(this.#head, file.stream);
        done();
      },
      _removeFile: (_req: unknown, _file: unknown, done: (error: null) => void) => done(null),
    };
    const streamHandler = (_req: unknown, busboy: Writable) => (this.#busboy = busboy);
    const options = { limits, storage, streamHandler, defParamCharset: 'utf8' };
    // multer would read all of a real request before it reported an error. This one has no body.
    const standIn = Object.assign(new Readable({ read() {} }), {
      headers: STAND_IN_HEADERS,
      readable: false,
    });
    (multer(options).any() as Middleware)(standIn, {}, (error) =>
      error ? events.fail(explain(error, limits)) : events.end(),
    );

    const onSearch = this.#busboy?._bparser?._cb;
    if (!onSearch) throw new UploadError('MISCONFIGURED', 'busboy 1.6 is required.');
    this.#onSearch = onSearch;
    this.#busboy?.on('field', (_name, value: string, info: { valueTruncated: boolean }) => {
      if (!info.valueTruncated) return events.field(this.#head, Buffer.from(value, 'latin1'));
      events.fail(explain({ code: 'LIMIT_FIELD_VALUE', field: this.#head.name }, limits));
    });
    this.#passBoundary();
  }

  openPart(head: PartHead): ByteSink {
    this.#head = head;
    this.#pass(Buffer.from(plainHeaders(head)));
    if (head.fileName === undefined) return this.#textSink();
    return { write: this.#pass, end: this.#passBoundary };
  }

  end(): void {
    this.#pass(FORM_END);
    this.#busboy?.end();
  }

  /** busboy keeps each piece of a text field until the field ends, so it gets few and large ones. */
  #textSink(): ByteSink {
    const text = new ChunkList();
    const flush = () => text.take().forEach(this.#pass);
    return {
      write: (bytes) => {
        text.add(bytes);
        if (text.length >= TEXT_BATCH_BYTES) flush();
      },
      end: () => {
        flush();
        this.#passBoundary();
      },
    };
  }

  readonly #pass = (bytes: Buffer) => this.#onSearch(false, bytes, 0, bytes.length, true);

  readonly #passBoundary = () => this.#onSearch(true);
}

/** Latin-1 makes busboy hand over a field's bytes unchanged. */
function plainHeaders({ name, fileName }: PartHead): string {
  const quoted = name.replace(/["\\\p{Cc}]/gu, '_');
  const rest =
    fileName === undefined ? '\r\nContent-Type: text/plain; charset=latin1' : '; filename="file"';
  return `\r\nContent-Disposition: form-data; name="${quoted}"${rest}\r\n\r\n`;
}

function explain(error: unknown, limits: MulterLimits): UploadError {
  const { code = '', field, message = '' } = error as Record<string, string | undefined>;
  const passed = LIMITS[code];
  if (!passed) return malformedForm(message.toLowerCase());
  const [name, describe] = passed;
  const limit = limits[name] ?? 0;
  const place = field ? `: "${field.slice(0, 100)}"` : '';
  return new UploadError('FIELD_LIMIT', `${describe(limit)}${place}.`, undefined, { field, limit });
}
