import { KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { ByteSink } from './byte-sink.js';
import { malformedForm, type PartHead } from './part-head.js';

// Some clients put their charset here.
const IDENTITY = /^([78]-?bit|binary|identity|utf-?8)$/;
const MAX_BLANKS = 16 * KiB;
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
  /** Spaces and tabs, which are dropped if the line ends after them. */
  #blanks: number[] = [];
  /** `=` and what has followed it, until that is a whole escape. */
  #escape = '';

  constructor(
    private readonly next: ByteSink,
    private readonly broken: () => Error,
  ) {}

  write(bytes: Buffer): void {
    const decoded: number[] = [];
    for (const byte of bytes) {
      if (this.#escape) {
        this.#continueEscape(byte, decoded);
      } else if (byte === SPACE || byte === TAB) {
        if (this.#blanks.push(byte) > MAX_BLANKS) throw this.broken();
      } else {
        if (byte !== CR && byte !== LF) decoded.push(...this.#blanks);
        if (this.#blanks.length > 0) this.#blanks = [];
        if (byte === EQUALS) this.#escape = '=';
        else decoded.push(byte);
      }
    }
    this.next.write(Buffer.from(decoded));
  }

  end(): void {
    if (!/^(= ?)?$/.test(this.#escape)) throw this.broken();
    this.next.end();
  }

  /** An escape is a byte in hex, or a line end that is not part of the text. */
  #continueEscape(byte: number, decoded: number[]): void {
    const escape = (this.#escape + String.fromCharCode(byte)).replace(/[ \t]+/, ' ');
    this.#escape = '';
    if (/^=[0-9a-f]{2}$/i.test(escape)) decoded.push(parseInt(escape.slice(1), 16));
    else if (/^=([0-9a-f]| ?\r?)$/i.test(escape)) this.#escape = escape;
    else if (!/^= ?\r?\n$/.test(escape)) throw this.broken();
  }
}
