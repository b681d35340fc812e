import { KiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import { malformedForm, type PartHead } from './part-head.js';

const MAX_HEADER_BYTES = 16 * KiB;
const HEADER_END = '\r\n\r\n';
const FORM_END = Buffer.from('--');
const NOTHING = Buffer.alloc(0);

type OnSearch = (
  isBoundary: boolean,
  data: Buffer | undefined,
  start: number,
  end: number,
  isSafe: boolean,
) => void;

/**
 * busboy, multer's parser, silently skips a part whose headers it cannot read, and cannot decode
 * Korean, Chinese or Japanese code pages. It has no option for either, so this steps in between
 * its boundary search and its header parser: `readHead` gets the raw headers, and busboy gets
 * plain ones. This is the only place that leans on busboy's internals.
 */
export function tapPartHeaders(
  busboy: object,
  readHead: (raw: string) => PartHead,
  fail: (error: unknown) => void,
): void {
  const search = (busboy as { _bparser?: { _cb?: OnSearch } })._bparser;
  const forward = search?._cb;
  if (!search || !forward) throw new UploadError('MISCONFIGURED', 'busboy 1.6 is required.');

  /** What followed the last boundary, while its headers are incomplete. */
  let pending: Buffer | undefined;
  let isOver = false;

  const passHead = (block: string) => {
    const padding = /^[ \t]*\r\n/.exec(block)?.[0];
    if (!padding) throw malformedForm('its boundary also occurs inside a part');
    const plain = Buffer.from(plainHeaders(readHead(block.slice(padding.length))));
    pending = undefined;
    forward(false, plain, 0, plain.length, true);
  };

  /** Gives how many bytes of `data` belonged to the headers. */
  const collect = (before: Buffer, data: Buffer): number => {
    const fresh = data.subarray(0, MAX_HEADER_BYTES - before.length);
    const bytes = before.length > 0 ? Buffer.concat([before, fresh]) : fresh;
    if (bytes[0] === FORM_END[0] && bytes[1] === FORM_END[1]) {
      isOver = true;
      forward(false, FORM_END, 0, FORM_END.length, true);
      return data.length;
    }
    const end = bytes.indexOf(HEADER_END);
    if (end >= 0) {
      passHead(bytes.toString('latin1', 0, end));
      return end + HEADER_END.length - before.length;
    }
    if (bytes.length === MAX_HEADER_BYTES) throw malformedForm("a part's headers are over 16 KiB");
    pending = Buffer.from(bytes);
    return data.length;
  };

  search._cb = (isBoundary, data, start, end, isSafe) => {
    if (isOver) return;
    try {
      if (pending && data) start += collect(pending, data.subarray(start, end));
      if (isOver || (pending && !isBoundary)) return;
      if (pending) {
        // RFC 2046 lets a part without a body leave out its blank line.
        const block = pending.toString('latin1');
        passHead(block.trimEnd());
        if (!block.endsWith('\r\n')) throw malformedForm("a part's headers are incomplete");
      }
      forward(isBoundary, data, start, end, isSafe);
      if (isBoundary) pending = NOTHING;
    } catch (error) {
      isOver = true;
      fail(error);
    }
  };
}

/** Latin-1 makes busboy hand over a field's bytes unchanged. */
function plainHeaders({ name, fileName }: PartHead): string {
  const quoted = name.replace(/["\\\p{Cc}]/gu, '_');
  const rest =
    fileName === undefined ? '\r\nContent-Type: text/plain; charset=latin1' : '; filename="file"';
  return `\r\nContent-Disposition: form-data; name="${quoted}"${rest}${HEADER_END}`;
}
