import { type Answer, UploadFailure } from './failure.js';
import { checkReadable, slicesOf } from './file-bytes.js';
import type { Item } from './options.js';
import { type StallTerms, StallWatch } from './stall-watch.js';

/** The slowest line that a request is given time for, where its progress cannot be seen. */
const SLOWEST_BYTES_PER_MS = 4;

export type BodyChunk = Blob | Uint8Array<ArrayBuffer>;

export interface Outgoing {
  url: string;
  method: string;
  credentials: RequestCredentials;
  headers: Headers;
  /** Empty for a GET. */
  body: BodyChunk[];
  /** The files whose bytes are in the body. */
  items: Item[];
  signal: AbortSignal;
  stall: StallTerms;
  onSent?: (bytes: number, isAll: boolean) => void;
}

type Watched = Omit<Outgoing, 'onSent'> & {
  onSent: (bytes: number) => void;
  onReceived: () => void;
};

/** In browsers only XMLHttpRequest tells how much of a body has gone. */
export const hasXhr = () => typeof XMLHttpRequest === 'function';

export const sizeOf = (chunk: BodyChunk) => ('size' in chunk ? chunk.size : chunk.length);

const totalOf = (body: BodyChunk[]) => body.reduce((sum, chunk) => sum + sizeOf(chunk), 0);

/** Gives the reply, whatever its status. It throws if there is none, or if a file cannot be read. */
export async function send(request: Outgoing): Promise<Answer> {
  const { url, credentials, signal, stall } = request;
  signal.throwIfAborted();
  const size = totalOf(request.body);
  // XMLHttpRequest cannot keep cookies from the page's own origin, where a proxy may put the bucket.
  const isUnseen = hasXhr() && credentials === 'omit' && new URL(url).origin === location.origin;
  const timeoutMs = stall.timeoutMs + (isUnseen ? Math.ceil(size / SLOWEST_BYTES_PER_MS) : 0);
  const watch = new StallWatch(size, { ...stall, timeoutMs });
  const onSent = (bytes: number) => {
    if (watch.signal.aborted) return;
    watch.noteSent(bytes);
    request.onSent?.(bytes, bytes >= size);
  };
  const watched = { ...request, signal: watch.signal, onSent, onReceived: watch.noteActivity };
  signal.addEventListener('abort', watch.end);
  try {
    return await (hasXhr() && !isUnseen ? sendByXhr(watched) : sendByFetch(watched));
  } catch (error) {
    if (watch.sent < size && !signal.aborted) await Promise.all(request.items.map(checkReadable));
    throw watch.failure ?? error;
  } finally {
    signal.removeEventListener('abort', watch.end);
    watch.end();
  }
}

const connectionFailed = (detail = '') =>
  new UploadFailure(`The connection failed${detail}.`, 0, true);

function sendByXhr(request: Watched): Promise<Answer> {
  const { url, method, headers, body, signal, onSent } = request;
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open(method, url);
    xhr.withCredentials = request.credentials === 'include';
    headers.forEach((value, name) => xhr.setRequestHeader(name, value));
    if (body.length > 0) xhr.upload.onprogress = ({ loaded }) => onSent(loaded);
    xhr.onprogress = request.onReceived;
    xhr.onloadend = () => {
      signal.removeEventListener('abort', abort);
      const { status, responseText: text, responseURL } = xhr;
      const wasRedirected = responseURL !== url.split('#')[0];
      if (status === 0) reject(connectionFailed());
      else resolve({ status, headers: headersOf(xhr), text, wasRedirected });
    };
    signal.addEventListener('abort', abort);
    xhr.send(body.length > 0 ? new Blob(body) : null);
  });
}

function headersOf(xhr: XMLHttpRequest): Answer['headers'] {
  const lines = [...xhr.getAllResponseHeaders().matchAll(/^(.+?): (.*)$/gm)];
  return Object.fromEntries(lines.map(([, name, value]) => [name!.toLowerCase(), value!]));
}

async function sendByFetch(outgoing: Watched): Promise<Answer> {
  const { url, method, credentials, headers, body, signal } = outgoing;
  const content = body.length > 0 && (hasXhr() ? { body: new Blob(body) } : streamedBody(outgoing));
  const request = new Request(url, { method, credentials, headers, ...content });
  try {
    const response = await fetch(request, { signal });
    outgoing.onReceived();
    const text = await response.text();
    return { status: response.status, headers: Object.fromEntries(response.headers), text };
  } catch (error) {
    throw connectionFailed(
      `: ${((error as Error).cause as Error | undefined)?.message ?? String(error)}`,
    );
  }
}

function streamedBody({ headers, body, onSent }: Watched): RequestInit {
  async function* bytesOfBody() {
    let sent = 0;
    for (const chunk of body) {
      for await (const bytes of 'size' in chunk ? slicesOf(chunk) : [chunk]) {
        onSent((sent += bytes.length));
        yield bytes;
      }
    }
  }
  headers.set('Content-Length', String(totalOf(body)));
  // Node takes an async iterable, and keeps a copy of all of it unless redirects are off.
  return {
    body: bytesOfBody(),
    duplex: 'half',
    redirect: 'error',
    window: null,
  } as unknown as RequestInit;
}
