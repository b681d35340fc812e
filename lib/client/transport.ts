import { type Answer, failureOf, UploadFailure } from './failure.js';
import type { Form } from './form.js';
import type { ClientOptions } from './options.js';
import { slicesOf } from './slices.js';

// The second type asks our server for failures as JSON, which has their `code`. Asking for JSON
// itself would also change the reply of a handler that negotiates.
const ACCEPT = '*/*, application/vnd.dext.failure';

interface Outgoing {
  url: string;
  method: string;
  credentials: RequestCredentials;
  headers: Headers;
  blobs: Blob[];
  signal: AbortSignal;
  onSent: (bytes: number) => void;
}

/**
 * Only 200 is success, as for X5. `onSent` follows the body's way out. A 200 at the end of a
 * redirect may be a login page, so it counts only if `confirm` then reaches the upload's route.
 */
export async function post(
  form: Form,
  options: ClientOptions,
  signal: AbortSignal,
  onSent: (bytes: number, isAll: boolean) => void = () => {},
  confirm?: () => Promise<unknown>,
): Promise<string> {
  const blobs = form.finish();
  const size = sizeOf(blobs);
  const headers = new Headers(await unlessAborted(signal, () => givenHeaders(options)));
  if (!headers.has('Accept')) headers.set('Accept', ACCEPT);
  headers.set('X-Requested-With', 'XMLHttpRequest');
  headers.set('Content-Type', `multipart/form-data; boundary=${form.boundary}`);
  const answer = await send({
    url: options.url,
    method: options.method ?? 'POST',
    credentials: [true, 'include'].includes(options.credentials ?? false)
      ? 'include'
      : 'same-origin',
    headers,
    blobs,
    signal,
    onSent: (bytes) => onSent(bytes, bytes >= size),
  });
  if (answer.status !== 200) throw failureOf(answer);
  if (answer.wasRedirected) await confirm?.();
  return answer.text;
}

/** In browsers only XMLHttpRequest tells how much of a body has gone. */
export const hasXhr = () => typeof XMLHttpRequest === 'function';

export async function send(request: Outgoing): Promise<Answer> {
  const { url, credentials, signal } = request;
  signal.throwIfAborted();
  if (!hasXhr()) return sendByFetch(request);
  // XMLHttpRequest cannot keep cookies from the page's own origin, where a proxy may put the bucket.
  const mustHideCookies = credentials === 'omit' && new URL(url).origin === location.origin;
  return mustHideCookies ? sendByFetch(request) : sendByXhr(request);
}

const sizeOf = (blobs: Blob[]) => blobs.reduce((sum, blob) => sum + blob.size, 0);

const givenHeaders = async ({ headers }: ClientOptions) =>
  typeof headers === 'function' ? headers() : { ...headers };

/** A token that is slow to come must not hold up a pause or a cancel. */
function unlessAborted<T>(signal: AbortSignal, task: () => Promise<T>): Promise<T> {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void task()
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', abort));
  });
}

const connectionFailed = (detail = '') =>
  new UploadFailure(`The connection failed${detail}.`, 0, true);

function sendByXhr(request: Outgoing): Promise<Answer> {
  const { url, method, headers, blobs, signal, onSent } = request;
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open(method, url);
    xhr.withCredentials = request.credentials === 'include';
    headers.forEach((value, name) => xhr.setRequestHeader(name, value));
    xhr.upload.onprogress = ({ loaded }) => onSent(loaded);
    xhr.onloadend = () => {
      signal.removeEventListener('abort', abort);
      const { status, responseText: text, responseURL } = xhr;
      const wasRedirected = responseURL !== new URL(url, location.href).href;
      if (status === 0) reject(connectionFailed());
      else resolve({ status, headers: headersOf(xhr), text, wasRedirected });
    };
    signal.addEventListener('abort', abort);
    xhr.send(new Blob(blobs));
  });
}

function headersOf(xhr: XMLHttpRequest): Answer['headers'] {
  const lines = [...xhr.getAllResponseHeaders().matchAll(/^(.+?): (.*)$/gm)];
  return Object.fromEntries(lines.map(([, name, value]) => [name!.toLowerCase(), value!]));
}

async function sendByFetch(outgoing: Outgoing): Promise<Answer> {
  const { url, method, credentials, headers, blobs, signal } = outgoing;
  const body = hasXhr() ? { body: new Blob(blobs) } : streamedBody(outgoing);
  const request = new Request(url, { method, credentials, headers, ...body });
  try {
    const response = await fetch(request, { signal });
    const text = await response.text();
    return { status: response.status, headers: Object.fromEntries(response.headers), text };
  } catch (error) {
    throw connectionFailed(
      `: ${((error as Error).cause as Error | undefined)?.message ?? String(error)}`,
    );
  }
}

function streamedBody({ headers, blobs, onSent }: Outgoing): RequestInit {
  async function* body() {
    let sent = 0;
    for (const blob of blobs) {
      for await (const bytes of slicesOf(blob)) {
        onSent((sent += bytes.length));
        yield bytes;
      }
    }
  }
  headers.set('Content-Length', String(sizeOf(blobs)));
  // Node takes an async iterable, and keeps a copy of all of it unless redirects are off.
  return {
    body: body(),
    duplex: 'half',
    redirect: 'error',
    window: null,
  } as unknown as RequestInit;
}
