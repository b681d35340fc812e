import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import zlib from 'node:zlib';
import Negotiator from 'negotiator';
import { ChunkList } from '../common/chunk-list.js';
import { MiB } from '../common/sizes.js';
import type { Reply } from './replies.js';

const MAX_RECORDED_BYTES = MiB;
const RECORDED_HEADERS = ['content-type', 'content-disposition', 'location'];
const MAX_DECODED_BYTES = 16 * MiB;

const DECODERS = new Map<string, typeof zlib.unzipSync | undefined>([
  ['gzip', zlib.unzipSync],
  ['deflate', zlib.unzipSync],
  ['br', zlib.brotliDecompressSync],
  // From Node 22.15 on.
  ['zstd', (zlib as { zstdDecompressSync?: typeof zlib.unzipSync }).zstdDecompressSync],
]);

/** Keeps what is needed to give a reply again. A long body is left out. */
export class ReplyRecorder {
  readonly #body = new ChunkList();
  #size = 0;
  #status?: number;
  #encoding?: string;
  #statedSize = Infinity;

  /** Whether the body has reached its Content-Length. */
  get isComplete(): boolean {
    return this.#size >= this.#statedSize;
  }

  /** Call it before middleware sees the head: what that compresses, we have recorded plain. */
  noteHead(status: number, res: ServerResponse): void {
    this.#status = status;
    this.#encoding = res.getHeader('content-encoding')?.toString();
    this.#statedSize = Number(res.getHeader('content-length') ?? Infinity);
  }

  /** Takes the arguments of `write` or `end`, and gives a copy of their bytes. */
  add([chunk, encoding]: unknown[]): Buffer {
    const bytes = toBytes(chunk, encoding);
    this.#size += bytes.length;
    if (this.#size <= MAX_RECORDED_BYTES) this.#body.add(bytes);
    return bytes;
  }

  toReply(res: ServerResponse): Reply {
    const names = RECORDED_HEADERS.filter((name) => res.hasHeader(name));
    const headers = Object.fromEntries(names.map((name) => [name, String(res.getHeader(name))]));
    const body = this.#size > MAX_RECORDED_BYTES ? Buffer.alloc(0) : this.#body.takeBuffer();
    if (this.#encoding && body.length > 0) headers['content-encoding'] = this.#encoding;
    // Over HTTP/2, a response whose client has left no longer takes a status.
    return { status: this.#status ?? res.statusCode, headers, body };
  }
}

/** Fastify's compression comes before the recorder, and chose its coding for the first request. */
export function decodeUnlessAccepted(reply: Reply, asked: IncomingHttpHeaders): Reply {
  const { 'content-encoding': coding, ...headers } = reply.headers;
  if (!coding || new Negotiator({ headers: asked }).encoding([coding])) return reply;
  try {
    const body = DECODERS.get(coding)?.(reply.body, { maxOutputLength: MAX_DECODED_BYTES });
    return body ? { ...reply, headers, body } : reply;
  } catch {
    // The file is saved, so a reply in the wrong coding is still better than an error.
    return reply;
  }
}

function toBytes(chunk: unknown, encoding: unknown): Buffer {
  if (ArrayBuffer.isView(chunk)) return Buffer.from(chunk as Uint8Array);
  const text = typeof chunk === 'string' ? chunk : '';
  return Buffer.from(text, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8');
}
