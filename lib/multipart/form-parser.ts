import type { IncomingMessage } from 'node:http';
import { Readable, type Writable } from 'node:stream';
import type { Request, Response } from 'express';
import multer from 'multer';
import { describeSize } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { MulterLimits } from '../rules/upload-rules.js';
import { tapPartHeaders } from './header-tap.js';
import { malformedForm, type PartHead } from './part-head.js';

export interface ParserEvents {
  readHead(raw: string): PartHead;
  field(head: PartHead, value: Buffer): void;
  file(head: PartHead, stream: Readable): void;
  end(): void;
  fail(error: unknown): void;
}

const LIMIT_MESSAGES: Record<string, (limits: MulterLimits) => string> = {
  LIMIT_PART_COUNT: ({ parts }) => `The form is over the limit of ${parts} parts`,
  LIMIT_FIELD_COUNT: ({ fields }) => `The form is over the limit of ${fields} text fields`,
  LIMIT_FIELD_KEY: ({ fieldNameSize: size }) =>
    `A field name is over the limit of ${size} characters`,
  LIMIT_FIELD_VALUE: ({ fieldSize = 0 }) =>
    `A field is over the limit of ${describeSize(fieldSize)}`,
  LIMIT_FIELD_NESTING: ({ fieldNestingDepth: depth }) =>
    `A field is nested past the limit of ${depth}`,
  LIMIT_FIELD_ARRAY_INDEX: ({ fieldArrayIndexLimit: index }) =>
    `An index is over the limit of ${index}`,
};

/** Sets multer up for one request, and gives the stream to write the body to. */
export function startParser(
  { headers }: IncomingMessage,
  limits: MulterLimits,
  events: ParserEvents,
): Writable | undefined {
  let parser: Writable | undefined;
  let head: PartHead;
  const options = {
    limits,
    defParamCharset: 'utf8',
    storage: {
      _handleFile(_req: unknown, file: { stream: Readable }, done: () => void) {
        events.file(head, file.stream);
        done();
      },
      _removeFile: (_req: unknown, _file: unknown, done: (error: null) => void) => done(null),
    },
    streamHandler(_req: unknown, busboy: Writable) {
      const readHead = (raw: string) => (head = events.readHead(raw));
      tapPartHeaders(busboy, readHead, (error) => events.fail(error));
      busboy.on('field', (_name, value: string, info: { valueTruncated: boolean }) => {
        if (info.valueTruncated) events.fail(explain({ code: 'LIMIT_FIELD_VALUE' }, limits, head));
        else events.field(head, Buffer.from(value, 'latin1'));
      });
      parser = busboy;
    },
  };
  // multer would read all of a real request before it reported an error. This one has no body.
  const standIn = Object.assign(new Readable({ read() {} }), { headers, readable: false });
  multer(options).any()(standIn as unknown as Request, {} as Response, (error) =>
    error ? events.fail(explain(error, limits)) : events.end(),
  );
  return parser;
}

function explain(error: unknown, limits: MulterLimits, head?: PartHead): UploadError {
  const {
    code = '',
    field = head?.name,
    message = '',
  } = error as Record<string, string | undefined>;
  const describe = LIMIT_MESSAGES[code];
  if (!describe) return malformedForm(message.toLowerCase());
  const place = field ? `: "${field.slice(0, 100)}"` : '';
  return new UploadError('FIELD_LIMIT', `${describe(limits)}${place}.`);
}
