import { isUtf8 } from 'node:buffer';
import { lookup } from 'mime-types';
import type { ReadBuffers } from '../common/read-buffers.js';
import { type Report, UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import type { StoreName } from '../storage/stores.js';
import type { Content } from './content.js';
import {
  cacheControl,
  isPassive,
  presentationHeaders,
  withNoTransform,
} from './download-headers.js';
import { checkPreconditions, passesIfRange } from './preconditions.js';
import { parseRange } from './range.js';
import { sendBody } from './send-body.js';

const SNIFFED_BYTES = 4096;

export interface DownloadOptions {
  /** The name that the browser saves it under. @default the key's last segment */
  filename?: string;
  /** @default by the name's extension */
  contentType?: string;
  /** Shows the file in the browser. @default false */
  inline?: boolean;
  /** Lets the browser keep a copy, which it checks before each use. @default true */
  cache?: boolean;
  /** The Cache-Control header, such as `public, max-age=3600`. @default by `cache` */
  cacheControl?: string;
  /** Answers a GET with a redirect to the bucket, where that is safe. No effect on disk. @default false */
  redirect?: boolean;
  /** @default true, unless `removeAfter` is set */
  ranges?: boolean;
  /** Where the key is looked up: an absolute folder on disk, or a folder among the saved files. */
  root?: string;
  /** The one of the module's `stores` that has the file. @default the default store */
  store?: StoreName;
  /** Removes a stored file once one response has carried all of it. @default false */
  removeAfter?: boolean;
  /** A stream's length. X5's multiple download needs it. */
  size?: number;
}

export interface SendOptions extends DownloadOptions {
  /** What `removeAfter` does. */
  remove?(): Promise<unknown>;
  /** How long a redirect's URL must last, if not the storage's usual time. */
  redirectLifetimeMs?: number;
}

export async function sendContent(
  exchange: Exchange,
  content: Content,
  options: SendOptions,
  report: Report,
): Promise<void> {
  const { req, res, reply } = exchange;
  const { size, etag, modified } = content;
  const { filename = 'download', inline = false, cache = true, removeAfter = false } = options;
  const takesRanges = (options.ranges ?? !removeAfter) && !!etag;
  const validators = {
    ...(etag && { etag }),
    ...(modified && { 'last-modified': modified.toUTCString() }),
  };
  const caching = options.cacheControl ?? cacheControl(cache);
  const headers = {
    ...validators,
    'Cache-Control': reply.isBodyIntercepted ? withNoTransform(caching) : caching,
  };
  if (checkPreconditions(exchange, validators) === 'not modified' && cache)
    return sendBody(exchange, { status: 304, headers }, report);

  const isRangeDue = takesRanges && passesIfRange(exchange, validators);
  const range = isRangeDue ? parseRange(req.headers.range ?? '', size ?? 0) : undefined;
  if (range === 'unsatisfiable') {
    res.setHeader('Content-Range', `bytes */${size}`);
    throw new UploadError('RANGE_UNSATISFIABLE', `The range starts past the file's ${size} bytes.`);
  }

  const length = range ? range.end - range.start + 1 : size;
  const type = options.contentType ?? (await typeOf(content, filename, inline));
  const presentation = presentationHeaders(filename, type, inline);
  // A bucket has no sandbox, does not tell us what arrived, and may serve a range that is not due.
  const needsUs = (inline && !isPassive(type)) || removeAfter || !isRangeDue;
  if (options.redirect && content.signUrl && exchange.method === 'GET' && !needsUs) {
    const contentDisposition = presentation['Content-Disposition'];
    const signed = { contentType: type, contentDisposition, cacheControl: caching };
    const url = await content.signUrl(signed, options.redirectLifetimeMs);
    return sendBody(exchange, redirectTo(url), report);
  }

  const transfer = {
    status: range ? 206 : 200,
    headers: {
      ...headers,
      ...presentation,
      ...(takesRanges && { 'Accept-Ranges': 'bytes' }),
      ...(range && { 'Content-Range': `bytes ${range.start}-${range.end}/${size}` }),
      ...(length !== undefined && { 'Content-Length': length }),
    },
    body: (buffers: ReadBuffers) => content.read(range, buffers),
    ...(removeAfter &&
      length === size && {
        onArrival: async (hasArrived: boolean) => hasArrived && options.remove?.(),
      }),
  };
  await sendBody(exchange, transfer, report);
}

/** No cache may keep a redirect, because its URL expires. */
const redirectTo = (url: string) => ({
  status: 302,
  headers: { Location: url, 'Cache-Control': cacheControl(false), 'Content-Length': 0 },
});

/** Claims UTF-8 only for text that is: a browser would garble an EUC-KR file so labelled. */
async function typeOf(content: Content, filename: string, inline: boolean): Promise<string> {
  const type = (filename.includes('.') && lookup(filename)) || 'application/octet-stream';
  if (!inline || !type.startsWith('text/') || !content.etag || !content.size) return type;
  const chunks: Buffer[] = [];
  const end = Math.min(content.size, SNIFFED_BYTES) - 1;
  for await (const chunk of content.read({ start: 0, end })) chunks.push(chunk);
  const head = Buffer.concat(chunks);
  // The sample can end inside a character.
  const cuts = content.size > SNIFFED_BYTES ? [0, 1, 2, 3] : [0];
  const isText = cuts.some((cut) => isUtf8(head.subarray(0, head.length - cut)));
  return isText ? `${type}; charset=utf-8` : type;
}
