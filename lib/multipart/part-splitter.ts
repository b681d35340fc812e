import { ChunkList } from '../common/chunk-list.js';
import { KiB } from '../common/sizes.js';
import type { ByteSink } from './byte-sink.js';
import { malformedForm } from './part-head.js';

const MAX_HEAD_BYTES = 16 * KiB;
const CR = 0x0d;
const DASH = 0x2d;
const LINE_END = Buffer.from('\r\n');
const BLANK_LINE = Buffer.from('\r\n\r\n');
const NOTHING = Buffer.alloc(0);

/** Takes a part's header lines as Latin-1, which keeps every byte, and gives its body's sink. */
export type OpenPart = (rawHead: string) => ByteSink;

/** Cuts a multipart body into parts (RFC 2046), without copying the bytes of large ones. */
export class PartSplitter implements ByteSink {
  readonly #delimiter: Buffer;
  /** The end of the last chunk, if a delimiter may start there. The first needs no line end. */
  #undecided: Buffer = LINE_END;
  /** Where bytes go until the next delimiter. There is none while a head is being collected. */
  #sink: ByteSink | undefined = new Margin();
  /** A head so far: what has been searched, and the last bytes, where a blank line may start. */
  readonly #head = new ChunkList();
  #headTail: Buffer = NOTHING;
  #epilogue?: Margin;

  constructor(
    boundary: string,
    private readonly openPart: OpenPart,
  ) {
    this.#delimiter = Buffer.from(`\r\n--${boundary}`, 'latin1');
  }

  write(chunk: Buffer): void {
    const bytes = join(this.#undecided, chunk);
    let start = 0;
    for (let at; (at = bytes.indexOf(this.#delimiter, start)) >= 0;) {
      this.#pass(bytes.subarray(start, at));
      this.#endSection();
      start = at + this.#delimiter.length;
    }
    const end = this.#startOfUndecided(bytes, start);
    this.#undecided = end < bytes.length ? bytes.subarray(end) : NOTHING;
    this.#pass(bytes.subarray(start, end));
  }

  end(): void {
    if (!this.#epilogue) throw malformedForm('unexpected end of form, with no closing boundary');
  }

  #startOfUndecided(bytes: Buffer, start: number): number {
    const earliest = Math.max(start, bytes.length - this.#delimiter.length + 1);
    for (let at = earliest; at < bytes.length; at++) {
      if (bytes[at] === CR && startsWith(this.#delimiter, bytes.subarray(at))) return at;
    }
    return bytes.length;
  }

  #pass(bytes: Buffer): void {
    if (bytes.length === 0) return;
    if (this.#sink) this.#sink.write(bytes);
    else this.#collectHead(join(this.#headTail, bytes));
  }

  #collectHead(bytes: Buffer): void {
    if (this.#head.length === 0 && bytes[0] === DASH && bytes[1] === DASH) {
      this.#sink = this.#epilogue = new Margin();
      return this.#pass(bytes.subarray(2));
    }
    const room = MAX_HEAD_BYTES - this.#head.length;
    const end = bytes.subarray(0, room).indexOf(BLANK_LINE);
    if (end >= 0) {
      this.#sink = this.#open(this.#takeHead(bytes.subarray(0, end)));
      return this.#pass(bytes.subarray(end + BLANK_LINE.length));
    }
    if (bytes.length >= room) throw malformedForm("a part's headers are over 16 KiB");
    this.#head.add(bytes.subarray(0, 1 - BLANK_LINE.length));
    this.#headTail = bytes.subarray(1 - BLANK_LINE.length);
  }

  #takeHead(lastBytes: Buffer): string {
    return join(this.#head.takeBuffer(), lastBytes).toString('latin1');
  }

  /** `text` starts with the rest of the boundary's line. */
  #open(text: string): ByteSink {
    if (this.#epilogue) throw malformedForm('it goes on after its closing boundary');
    if (/^[ \t]*\n|\n\r?\n/.test(text)) throw malformedForm('its lines must end in CR LF');
    const padding = /^[ \t]*(\r\n|$)/.exec(text)?.[0];
    if (padding === undefined) throw malformedForm('its boundary also occurs inside a part');
    return this.openPart(text.slice(padding.length));
  }

  #endSection(): void {
    if (this.#epilogue?.hasText) throw malformedForm('it goes on after its closing boundary');
    (this.#sink ?? this.#openWithoutBody())?.end();
    this.#sink = undefined;
    this.#headTail = NOTHING;
  }

  /** A part without a body may leave out its blank line. .NET's empty form has no headers either. */
  #openWithoutBody(): ByteSink | undefined {
    const text = this.#takeHead(this.#headTail);
    if (text.trim() === '') return undefined;
    const sink = this.#open(text.trimEnd());
    if (!text.endsWith('\r\n')) throw malformedForm("a part's headers are incomplete");
    return sink;
  }
}

/** What comes before the first boundary or after the last. It is dropped, unless it holds a part. */
class Margin implements ByteSink {
  hasText = false;
  #tail = '';

  write(bytes: Buffer): void {
    const text = this.#tail + bytes.toString('latin1');
    if (/content-disposition:/i.test(text)) {
      throw malformedForm('a part lies outside the boundary that Content-Type names');
    }
    this.hasText ||= /\S/.test(text);
    this.#tail = text.slice(-'content-disposition'.length);
  }

  end(): void {}
}

const join = (first: Buffer, second: Buffer) =>
  first.length > 0 ? Buffer.concat([first, second]) : second;

// Not by `compare` with offsets, which throws on Deno.
const startsWith = (bytes: Buffer, start: Buffer) => start.equals(bytes.subarray(0, start.length));
