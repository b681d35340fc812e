import { Bucket } from './bucket.js';
import type { Attempt } from './control.js';
import { isAppsConflict, parseObject, UploadFailure, withRetry } from './failure.js';
import type { Form } from './form.js';
import type { ResumableFile } from './resumable-file.js';
import { post } from './transport.js';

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

/** The server does not know the key, or knows no direct uploads. */
class NotDirect extends Error {}

/** One file, in parts that go straight to the bucket by URLs that the server signs. */
export class DirectUpload {
  readonly #bucket = new Bucket();
  #wasCompletionThrottled = false;
  /** A failure after which the handler may have run, so that no byte may be sent again. */
  #doubt?: UploadFailure;

  constructor(private readonly file: ResumableFile) {}

  /** Gives the handler's reply, or nothing if the file must start again with another key. */
  async send(attempt: Attempt): Promise<string | undefined> {
    try {
      // Signing again could use up all that a rate limit allows, each time.
      if (!this.#wasCompletionThrottled) await this.#sendParts(attempt);
      return await this.#complete(attempt);
    } catch (error) {
      if (!(error instanceof NotDirect)) throw error;
      if (this.#doubt) throw withRetry(this.#doubt, false);
      return undefined;
    }
  }

  async #sendParts(attempt: Attempt): Promise<void> {
    const signed = await this.#sign(attempt);
    const { partSize, missing } = signed;
    if (this.#doubt && missing.length > 0) throw withRetry(this.#doubt, false);

    const whole = this.file.item.file;
    const bytesOf = (part: number) => whole.slice((part - 1) * partSize, part * partSize);
    let sent = missing.reduce((rest, part) => rest - bytesOf(part).size, whole.size);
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
      return readSignedParts(await post(form, this.file.options, attempt.signal), askedAt);
    } catch (error) {
      if (!(error instanceof UploadFailure)) throw error;
      // A 404 without our code may be a proxy's, during a deploy, and must not cost the parts at once.
      const mayPass = error.status === 404 || isFromOlderServer(error);
      if (error.code === 'UPLOAD_NOT_FOUND' || (mayPass && attempt.isLast())) throw new NotDirect();
      throw error.status === 409 || mayPass ? withRetry(error, true) : error;
    }
  }

  async #complete(attempt: Attempt): Promise<string> {
    const form = this.#describe(this.file.form('completing'));
    form.field('DEXTUploadX5_MetaData', this.file.item.metadata);
    this.#wasCompletionThrottled = false;
    try {
      return await post(
        form,
        this.file.options,
        attempt.signal,
        () => attempt.commit(),
        () => this.#sign(attempt),
      );
    } catch (error) {
      throw error instanceof UploadFailure ? this.#weigh(error) : error;
    }
  }

  /** Decides what the failure of `completing` means for the next try. */
  #weigh(failure: UploadFailure): UploadFailure {
    const { status } = failure;
    this.#wasCompletionThrottled = status === 429;
    if (status === 0 || status >= 500 || isAppsConflict(failure)) this.#doubt = failure;
    return status === 409 || isFromOlderServer(failure) ? withRetry(failure, true) : failure;
  }

  /** An empty block tells the server the file's field, name and folder. */
  #describe(form: Form): Form {
    const { item } = this.file;
    form.describe(item).file(item.name, new Blob([]), 'application/octet-stream');
    return form;
  }
}

/** During a rolling upgrade, the next request may well reach a newer one. */
const isFromOlderServer = ({ status, message, code }: UploadFailure) =>
  status === 400 && (code === 'ACTION_INVALID' || message.includes('type must be preparing'));

function readSignedParts(reply: string, askedAt: number): SignedParts {
  const { partSize, missing, urls, expiresInMs } = (parseObject(reply) ??
    {}) as Partial<SigningReply>;
  if (!partSize || !Array.isArray(missing) || !urls || !expiresInMs)
    throw new UploadFailure("The server's reply is not a list of signed parts.", 200);
  return { partSize, missing, urls, staleAt: askedAt + expiresInMs / 2 };
}
