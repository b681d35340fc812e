import type { IncomingHttpHeaders } from 'node:http';
import { describeSize } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import { isX5Field } from '../common/x5-fields.js';
import { parseMediaType } from '../http/media-type.js';
import type { RequestLimits } from '../rules/limits.js';
import type { UploadRules } from '../rules/upload-rules.js';
import type { ByteSink } from './byte-sink.js';
import { decodeText, isKnownCharset } from './charset.js';
import { MulterForm } from './multer-form.js';
import { malformedForm, parsePartHead, type PartHead } from './part-head.js';
import { PartSplitter } from './part-splitter.js';
import { decodingInto } from './transfer-encoding.js';

const MAX_NESTING = 4;
const COMPRESSION = /\b(gzip|deflate|br|zstd|compress)\b/i;

export interface ParserSettings {
  limits: RequestLimits;
  rules: Pick<UploadRules, 'charset' | 'percentEncodedNames'>;
}

/** Takes a form's parts, in the order in which they were sent. */
export interface PartReceiver {
  field(name: string, value: string): void;
  /** Gives the sink for the file's bytes. */
  file(head: PartHead): ByteSink;
}

/** Turns the bytes of a multipart request into fields and files. If `end` returns, it was well-formed. */
export class FormParser implements ByteSink {
  isFromX5 = false;
  readonly #multer: MulterForm;
  readonly #boundary?: string;
  /** Made at the first byte, since a request without any is an empty form whatever it states. */
  #splitter?: PartSplitter;
  #charset: string;
  #textBytes = 0;

  constructor(
    private readonly headers: IncomingHttpHeaders,
    private readonly route: ParserSettings,
    private readonly receiver: PartReceiver,
  ) {
    const { boundary, charset } = parseMediaType(headers['content-type']);
    this.#boundary = boundary;
    this.#charset = charset && isKnownCharset(charset) ? charset : (route.rules.charset ?? 'utf-8');
    this.#multer = new MulterForm(route.limits.multer);
  }

  write(bytes: Buffer): void {
    if (bytes.length > 0) (this.#splitter ??= this.#start(bytes)).write(bytes);
  }

  end(): void {
    this.#splitter?.end();
  }

  #start(firstBytes: Buffer): PartSplitter {
    const compression = COMPRESSION.exec(this.headers['content-encoding'] ?? '')?.[0];
    // A proxy or a serverless host may have unpacked the body and left the header.
    if (compression && !/[-\r]/.test(firstBytes.toString('latin1', 0, 1))) {
      const message = `A form with Content-Encoding ${compression} cannot be read. Send it uncompressed.`;
      throw new UploadError('ENCODING_UNSUPPORTED', message);
    }
    if (!this.#boundary) {
      throw malformedForm(
        'boundary not found in Content-Type; let the HTTP library set that header',
      );
    }
    return this.#split(this.#boundary, 0);
  }

  #split(boundary: string, depth: number, outerName?: string): PartSplitter {
    if (depth > MAX_NESTING) throw malformedForm(`its parts are nested over ${MAX_NESTING} deep`);
    return new PartSplitter(boundary, (rawHead) => {
      const head = this.#readHead(rawHead, outerName);
      const sink = head.boundary
        ? this.#split(head.boundary, depth + 1, head.name)
        : this.#openPart(head);
      return decodingInto(sink, head);
    });
  }

  #openPart(head: PartHead): ByteSink {
    const { name } = head;
    if (head.fileName === undefined) {
      return this.#multer.openField(name, (bytes) =>
        this.receiver.field(name, this.#readField(head, bytes)),
      );
    }
    this.#multer.checkFile(name);
    return this.receiver.file(head);
  }

  /** X5 sends UTF-8 whatever the page's charset is. */
  get #charsets(): string[] {
    return this.isFromX5 ? ['utf-8', this.#charset] : [this.#charset, 'utf-8'];
  }

  #readHead(raw: string, outerName?: string): PartHead {
    const { rules, limits } = this.route;
    // Each nested part repeats the outer name, which would otherwise cost its sender nothing.
    this.#countText(raw.length + (outerName?.length ?? 0));
    const { percentEncodedNames } = rules;
    const head = parsePartHead(raw, this.#charsets, { percentEncodedNames, outerName });
    const { headerPairs = Infinity } = limits.multer;
    if (head.headerCount > headerPairs) {
      const message = `A part is over the limit of ${headerPairs} headers.`;
      throw new UploadError('FIELD_LIMIT', message, undefined, {
        field: head.name,
        limit: headerPairs,
      });
    }
    this.isFromX5 ||= isX5Field(head.name);
    return head;
  }

  #readField({ name, charset }: PartHead, bytes: Buffer): string {
    this.#countText(bytes.length);
    const charsets = charset ? [charset, ...this.#charsets] : this.#charsets;
    const value = decodeText(bytes, charsets, `The field "${name}"`);
    if (name === '_charset_' && isKnownCharset(value)) this.#charset = value;
    return value;
  }

  #countText(bytes: number): void {
    const { textSize } = this.route.limits;
    this.#textBytes += bytes;
    if (this.#textBytes <= textSize) return;
    const message = `The form's text fields are over the limit of ${describeSize(textSize)}.`;
    throw new UploadError('FIELD_LIMIT', message, undefined, { limit: textSize });
  }
}
