import { KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { ByteSink } from './byte-sink.js';
import { malformedForm, type PartHead } from './part-head.js';

// Some clients put their charset here.
const IDENTITY = /^([78]-?bit|binary|identity|utf-?8)$/;
/** A run of blanks waits in memory. A proper encoder's whole line has 76 characters. */
const MAX_BLANKS = 4 * KiB;
const HEX_DIGITS = Array.from({ length: 256 }, (_, byte) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(byte).toLowerCase()),
);
const [TAB, LF, CR, SPACE, EQUALS] = Buffer.from('\t\n\r =');

/** Gives a sink that undoes the part's Content-Transfer-Encoding (RFC 2045) on the way to `next`. */
export function decodingInto(next: ByteSink, { name, fileName, encoding }: PartHead): ByteSink {
  if (IDENTITY.test(encoding)) return next;
  const subject = `"${(fileName || name).slice(0, 100)}"`;
  const broken = () => malformedForm(`${subject} is not valid ${encoding}`);
  if (encoding === 'base64') return new Base64Decoder(next, broken);
  if (encoding === 'quoted-printable') return new QuotedPrintableDecoder(next, broken);
  const cause = `${subject} has the unknown Content-Transfer-Encoding "${encoding.slice(0, 100)}"`;
  throw new UploadError(
    'ENCODING_UNSUPPORTED',
    `${cause}. Send binary, base64 or quoted-printable.`,
  );
}

/** Node's decoder skips what it cannot read, so the text is checked first. */
class Base64Decoder implements ByteSink {
  /** Less than one group of four characters. */
  #rest = '';

  constructor(
    private readonly next: ByteSink,
    private readonly broken: () => Error,
  ) {}

  write(bytes: Buffer): void {
    const text = this.#rest + bytes.toString('latin1').replace(/[ \t\r\n]+/g, '');
    const end = text.length - (text.length % 4);
    this.#rest = text.slice(end);
    this.#decode(text.slice(0, end));
  }

  end(): void {
    if (this.#rest) this.#decode(this.#rest.padEnd(4, '='));
    this.next.end();
  }

  /** A client that encodes one buffer at a time leaves padding in the middle. */
  #decode(groups: string): void {
    const decoded = Buffer.allocUnsafe((groups.length / 4) * 3);
    let length = 0;
    for (const [run, digits = '', padding = ''] of groups.matchAll(/(?!$)([\w+/-]*)(=*)/g)) {
      if (!digits || padding.length > 2 || run.length % 4 !== 0) throw this.broken();
      length += decoded.write(run, length, 'base64');
    }
    this.next.write(decoded.subarray(0, length));
  }
}

class QuotedPrintableDecoder implements ByteSink {
  /** What the next bytes give a meaning to: `=` and what has followed it, or spaces and tabs. */
  #rest: Buffer = Buffer.alloc(0);

  constructor(
    private readonly next: ByteSink,
    private readonly broken: () => Error,
  ) {}

  write(chunk: Buffer): void {
    const bytes = Buffer.concat([this.#rest, chunk]);
    const decoded = Buffer.allocUnsafe(bytes.length);
    let length = 0;
    let at = 0;
    while (at < bytes.length) {
      const byte = bytes[at] ?? 0;
      if (isBlank(byte)) {
        const end = this.#skipBlanks(bytes, at);
        if (end === bytes.length) break;
        // Blanks at the end of a line are padding.
        if (bytes[end] === CR || bytes[end] === LF) at = end;
        while (at < end) decoded[length++] = bytes[at++] ?? 0;
      } else if (byte !== EQUALS) {
        decoded[length++] = byte;
        at++;
      } else if (hexDigit(bytes[at + 1]) >= 0) {
        if (at + 2 === bytes.length) break;
        if (hexDigit(bytes[at + 2]) < 0) throw this.broken();
        decoded[length++] = hexDigit(bytes[at + 1]) * 16 + hexDigit(bytes[at + 2]);
        at += 3;
      } else {
        // A line end after `=` is not part of the text.
        let end = this.#skipBlanks(bytes, at + 1);
        if (bytes[end] === CR) end++;
        if (end === bytes.length) break;
        if (bytes[end] !== LF) throw this.broken();
        at = end + 1;
      }
    }
    this.#rest = bytes.subarray(at);
    this.next.write(decoded.subarray(0, length));
  }

  end(): void {
    if (!/^=?[ \t]*$/.test(this.#rest.toString('latin1'))) throw this.broken();
    this.next.end();
  }

  #skipBlanks(bytes: Buffer, start: number): number {
    let end = start;
    while (isBlank(bytes[end])) end++;
    if (end - start > MAX_BLANKS) throw this.broken();
    return end;
  }
}

const isBlank = (byte?: number) => byte === SPACE || byte === TAB;

/** The digit's value, or -1. */
const hexDigit = (byte = 0) => HEX_DIGITS[byte] ?? -1;
