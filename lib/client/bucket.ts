import type { Attempt } from './control.js';
import { UploadFailure } from './failure.js';
import { hasXhr, send } from './transport.js';

export interface Part {
  number: number;
  url: string;
  bytes: Blob;
}

/** Takes one file's parts at their signed URLs, with none of the app's headers or cookies. */
export class Bucket {
  readonly #taken = new Set<number>();

  async put(part: Part, attempt: Attempt, onSent: (bytes: number) => void): Promise<void> {
    let sent = 0;
    const { status, text } = await send({
      url: part.url,
      method: 'PUT',
      credentials: 'omit',
      headers: new Headers(),
      blobs: [part.bytes],
      signal: attempt.signal,
      onSent: (bytes) => onSent((sent = bytes)),
    }).catch(async (error: unknown) => {
      const mayLackCors =
        hasXhr() &&
        new URL(part.url).origin !== location.origin &&
        sent === 0 &&
        this.#taken.size === 0;
      throw mayLackCors ? await explainUnsent(part.url, attempt) : unreachable(part.url, error);
    });
    if (status < 200 || status > 299) throw refused(status, text);
    // A part that goes again is no progress, or a bucket that loses parts would be tried for ever.
    if (!this.#taken.has(part.number)) attempt.advance();
    this.#taken.add(part.number);
  }
}

/** A browser hides why it sent nothing. If a request that needs no CORS is answered, CORS is why. */
async function explainUnsent(url: string, attempt: Attempt): Promise<UploadFailure> {
  const { signal } = attempt;
  try {
    await fetch(url, { method: 'HEAD', mode: 'no-cors', credentials: 'omit', signal });
  } catch {
    const advice = "Check its address, its CORS rules and the page's Content-Security-Policy.";
    return unreachable(url, advice);
  }
  const message = `${theBucket(url)} has no CORS rule that allows PUT from ${location.origin}.`;
  // The first time, it could be a network that has just come back.
  return new UploadFailure(message, 0, attempt.failures() === 0, 'BUCKET_CORS');
}

function unreachable(url: string, cause: unknown): UploadFailure {
  const detail = cause instanceof Error ? cause.message : String(cause);
  const message = `${theBucket(url)} cannot be reached. ${detail}`;
  return new UploadFailure(message, 0, true, 'BUCKET_UNREACHABLE');
}

/** Whatever the status, a fresh URL may work. */
function refused(status: number, reply: string): UploadFailure {
  const cause = /<Code>(\w+)<\/Code>/.exec(reply)?.[1];
  const message = `The bucket answered ${status}${cause ? ` (${cause})` : ''}.`;
  return new UploadFailure(message, status, true, 'BUCKET_REFUSED');
}

const theBucket = (url: string) => `The bucket at ${new URL(url).origin}`;
