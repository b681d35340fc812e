import { Bucket } from './bucket.js';
import { isUnknownAction, parseObject, unconfirmed, UploadFailure, withRetry } from './failure.js';
import type { Form } from './form.js';
import type { ResumableFile } from './resumable-file.js';
import type { Attempt } from './run.js';

const PARTS_AT_ONCE = 4;
const URLS_AT_ONCE = 8;

/** Parts count from 1. */
interface SigningReply {
  partSize: number;
  missing: number[];
  /** A part that was asked for and has no URL is in the bucket. */
  urls: Record<number, string | undefined>;
  expiresInMs: number;
}

interface SignedParts extends Omit<SigningReply, 'expiresInMs'> {
  /** From then on, the URLs are too near their expiry to use. */
  staleAt: number;
}

/** The server does not know the key or knows no direct uploads, or the key has served another request. */
class KeyUnusable extends Error {}

/** One file, in parts that go straight to the bucket by URLs that the server signs. */
export class DirectUpload {
  readonly #bucket: Bucket;

  constructor(private readonly file: ResumableFile) {
    this.#bucket = new Bucket(file);
  }

  /** Gives the handler's reply, or nothing if the file must start again with another key. */
  async send(attempt: Attempt): Promise<string | undefined> {
    try {
      if (this.file.takeThrottledOffset() === undefined) await this.#sendParts(attempt);
      return await this.#complete(attempt);
    } catch (error) {
      if (!(error instanceof KeyUnusable)) throw error;
      this.file.refuseSecondSave(0);
      return undefined;
    }
  }

  async #sendParts(attempt: Attempt): Promise<void> {
    const signed = await this.#sign(attempt);
    const { partSize, missing } = signed;

    const whole = this.file.item.file;
    const bytesOf = (part: number) => whole.slice((part - 1) * partSize, part * partSize);
    let sent = missing.reduce((rest, part) => rest - bytesOf(part).size, whole.size);
    this.file.refuseSecondSave(sent);
    if (missing.length === 0 && this.file.mayGetStaleReply) throw new KeyUnusable();
    this.file.report(sent);

    // A worker that fails closes the queue, so the others end with the part that they are sending.
    const queue = this.#partsToSend(signed, attempt);
    const work = async () => {
      for await (const { part, url } of queue) {
        const bytes = bytesOf(part);
        let counted = 0;
        const onSent = (count: number) => {
          this.file.report((sent += count - counted));
          counted = count;
        };
        if (url) await this.#bucket.put({ number: part, url, bytes }, attempt, onSent);
        onSent(bytes.size);
      }
    };
    const workers = Array.from({ length: PARTS_AT_ONCE }, work);
    await Promise.allSettled(workers);
    await Promise.all(workers);
  }

  /** Has each part's URL signed shortly before it is needed. */
  async *#partsToSend(signed: SignedParts, attempt: Attempt) {
    const { missing } = signed;
    for (const [index, part] of missing.entries()) {
      const needsUrl = !signed.urls[part] || Date.now() > signed.staleAt;
      if (needsUrl && signed.missing.includes(part))
        signed = await this.#sign(attempt, missing.slice(index, index + URLS_AT_ONCE));
      yield { part, url: signed.urls[part] };
    }
  }

  async #sign(attempt: Attempt, parts?: number[]): Promise<SignedParts> {
    const form = this.#describe(this.file.form('signing', parts && { parts: parts.join() }));
    const askedAt = Date.now();
    try {
      const answer = await this.file.ask(form, attempt.signal);
      const signed = readSignedParts(answer.text, askedAt);
      this.file.noteServer(answer);
      return signed;
    } catch (error) {
      if (!(error instanceof UploadFailure)) throw error;
      // A 404 without our code may be a proxy's, during a deploy, and must not cost the parts at once.
      const mayPass = error.status === 404 || isUnknownAction(error);
      if (error.code === 'UPLOAD_NOT_FOUND' || (mayPass && attempt.isLast()))
        throw new KeyUnusable();
      throw error.status === 409 || mayPass ? withRetry(error, true) : error;
    }
  }

  async #complete(attempt: Attempt): Promise<string> {
    const form = this.#describe(this.file.form('completing'));
    try {
      return await this.file.finish(form, this.file.item.file.size, attempt, () =>
        attempt.commit(),
      );
    } catch (error) {
      if (!(error instanceof UploadFailure)) throw error;
      throw error.status === 409 || isUnknownAction(error) ? withRetry(error, true) : error;
    }
  }

  /** An empty block tells the server the file's field, name and folder. */
  #describe(form: Form): Form {
    const { item } = this.file;
    form.describe(item).file(item);
    return form;
  }
}

function readSignedParts(reply: string, askedAt: number): SignedParts {
  const { partSize, missing, urls, expiresInMs } = (parseObject(reply) ??
    {}) as Partial<SigningReply>;
  if (!partSize || !Array.isArray(missing) || !urls || !expiresInMs)
    throw unconfirmed('a list of signed parts');
  return { partSize, missing, urls, staleAt: askedAt + expiresInMs / 2 };
}
