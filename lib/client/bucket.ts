import { toError, UploadFailure } from './failure.js';
import type { ResumableFile } from './resumable-file.js';
import type { Attempt } from './run.js';
import { waitAtMost } from './timers.js';
import { hasXhr, send } from './transport.js';

interface SignedPart {
  number: number;
  url: string;
  bytes: Blob;
}

/** Takes one file's parts at their signed URLs, with none of the app's headers or cookies. */
export class Bucket {
  readonly #taken = new Set<number>();

  constructor(private readonly file: ResumableFile) {}

  async put(part: SignedPart, attempt: Attempt, onSent: (bytes: number) => void): Promise<void> {
    let sent = 0;
    const { status, text } = await send({
      url: part.url,
      method: 'PUT',
      credentials: 'omit',
      headers: new Headers(),
      body: [part.bytes],
      items: [this.file.item],
      stall: { timeoutMs: this.file.endpoint.stallTimeoutMs },
      signal: attempt.signal,
      onSent: (bytes) => onSent((sent = bytes)),
    }).catch(async (error: unknown) => {
      const { code } = error as Partial<UploadFailure>;
      if (code === 'FILE_UNREADABLE') throw error;
      const mayLackCors =
        code !== 'STALLED' &&
        hasXhr() &&
        new URL(part.url).origin !== location.origin &&
        sent === 0 &&
        this.#taken.size === 0;
      throw mayLackCors
        ? await explainUnsent(part.url, attempt.signal, this.file.endpoint.stallTimeoutMs)
        : unreachable(part.url, error);
    });
    if (status < 200 || status > 299) throw refused(status, text);
    // A part that goes again is no progress, or a bucket that loses parts would be tried for ever.
    if (!this.#taken.has(part.number)) attempt.advance();
    this.#taken.add(part.number);
  }
}

/** A browser hides why it sent nothing. If a request that needs no CORS is answered, CORS is why. */
async function explainUnsent(url: string, signal: AbortSignal, timeoutMs: number) {
  const asking = fetch(url, { method: 'HEAD', mode: 'no-cors', credentials: 'omit', signal });
  if (!(await waitAtMost(timeoutMs, asking).catch(() => undefined))) {
    const advice = "Check its address, its CORS rules and the page's Content-Security-Policy.";
    return unreachable(url, advice);
  }
  const message =
    `${theBucket(url)} has no CORS rule that allows PUT from ${location.origin}, ` +
    'or a proxy in front of it answers without CORS headers.';
  // An outage's error pages lack those headers too, so this is tried again like any other.
  return new UploadFailure(message, 0, true, 'BUCKET_CORS');
}

function unreachable(url: string, cause: unknown): UploadFailure {
  const message = `${theBucket(url)} cannot be reached. ${toError(cause).message}`;
  return new UploadFailure(message, 0, true, 'BUCKET_UNREACHABLE');
}

/** Whatever the status, a fresh URL may work. */
function refused(status: number, reply: string): UploadFailure {
  const cause = /<Code>(\w+)<\/Code>/.exec(reply)?.[1];
  const message = `The bucket answered ${status}${cause ? ` (${cause})` : ''}.`;
  return new UploadFailure(message, status, true, 'BUCKET_REFUSED');
}

const theBucket = (url: string) => `The bucket at ${new URL(url).origin}`;
