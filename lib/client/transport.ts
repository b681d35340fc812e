import { UploadFailure } from './failure.js';
import type { Form } from './form.js';
import type { ClientOptions } from './options.js';
import { slicesOf } from './slices.js';

interface Post {
  url: string;
  headers: Record<string, string>;
  blobs: Blob[];
  size: number;
  signal: AbortSignal;
  onSent: (bytes: number) => void;
}

interface Answer {
  status: number;
  type: string;
  text: string;
}

/** Like X5, takes only 200 for success, and shows only a text body. */
export async function post(
  form: Form,
  options: ClientOptions,
  signal: AbortSignal,
  onSent: (bytes: number, isAll: boolean) => void,
): Promise<string> {
  const blobs = form.finish();
  const size = blobs.reduce((sum, blob) => sum + blob.size, 0);
  const headers = {
    ...options.headers,
    'X-Requested-With': 'XMLHttpRequest',
    'Content-Type': `multipart/form-data; boundary=${form.boundary}`,
  };
  // In browsers only XMLHttpRequest tells how much of a body has gone.
  const send = typeof XMLHttpRequest === 'function' ? sendByXhr : sendByFetch;
  signal.throwIfAborted();
  const request = { url: options.url, headers, blobs, size, signal };
  const { status, type, text } = await send({
    ...request,
    onSent: (bytes) => onSent(bytes, bytes >= size),
  });
  if (status === 200) return text;
  const reason = status >= 400 && type.startsWith('text/') && text;
  const mayPass = status >= 500 || [408, 429].includes(status);
  throw new UploadFailure(
    reason || `The server answered ${status} instead of 200.`,
    status,
    mayPass,
  );
}

const connectionFailed = (detail = '') =>
  new UploadFailure(`The connection failed${detail}.`, 0, true);

function sendByXhr({ url, headers, blobs, signal, onSent }: Post): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open('POST', url);
    for (const [name, value] of Object.entries(headers)) xhr.setRequestHeader(name, value);
    xhr.upload.onprogress = ({ loaded }) => onSent(loaded);
    xhr.onloadend = () => {
      signal.removeEventListener('abort', abort);
      const type = xhr.getResponseHeader('Content-Type') ?? '';
      if (xhr.status === 0) reject(connectionFailed());
      else resolve({ status: xhr.status, type, text: xhr.responseText });
    };
    signal.addEventListener('abort', abort);
    xhr.send(new Blob(blobs));
  });
}

async function sendByFetch({ url, headers, blobs, size, signal, onSent }: Post): Promise<Answer> {
  async function* body() {
    let sent = 0;
    for (const blob of blobs) {
      for await (const bytes of slicesOf(blob)) {
        onSent((sent += bytes.length));
        yield bytes;
      }
    }
  }
  // Node takes an async iterable, and keeps a copy of all of it unless redirects are off.
  const request = new Request(url, {
    method: 'POST',
    headers: { ...headers, 'Content-Length': String(size) },
    body: body(),
    duplex: 'half',
    redirect: 'error',
    window: null,
  } as unknown as RequestInit);
  try {
    const response = await fetch(request, { signal });
    const type = response.headers.get('Content-Type') ?? '';
    return { status: response.status, type, text: await response.text() };
  } catch (error) {
    throw connectionFailed(
      `: ${((error as Error).cause as Error | undefined)?.message ?? String(error)}`,
    );
  }
}
