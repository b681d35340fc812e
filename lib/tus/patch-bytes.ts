import { createHash, type Hash } from 'node:crypto';
import { MiB, totalLength } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import { checkSize } from '../files/validation.js';
import { Progress } from '../files/progress.js';
import { QuotaShare } from '../files/quota-share.js';
import { HeadCheck } from '../files/validate-content.js';
import type { Advance, Lease } from '../resumable/lease.js';
import type { ByteSource } from '../storage/storage.js';
import type { TusValidation } from './validate-tus-upload.js';
import type { Checksum } from './tus-headers.js';
import { detailsOf, isPiece, type TusDetails } from './tus-record.js';
import type { TusRequest } from './tus-request.js';

// The position is recorded after this many bytes, and when the client falls silent for this long.
const CHECKPOINT_BYTES = 32 * MiB;
const CHECKPOINT_SILENCE_MS = 1000;

/** What a request says of its bytes. */
export interface PatchHeaders {
  offset: number;
  /** The whole upload's, if it is known by now. */
  length: number | undefined;
  checksum: Checksum | undefined;
}

/** The bytes of one PATCH, or of a POST that brings some, on their way into the upload. */
export class PatchBytes {
  #position: number;
  readonly #hash?: Hash;

  constructor(
    private readonly tus: TusRequest,
    private readonly stated: PatchHeaders,
  ) {
    this.#position = stated.offset;
    if (stated.checksum) this.#hash = createHash(stated.checksum.algorithm);
  }

  /** Reads a body that can only repeat the byte that was held back. */
  async discard(): Promise<void> {
    const { body } = this.tus;
    this.#checkLength(this.#statedEnd);
    while (await body.hasMore()) this.#checkLength(this.#take(Infinity).end);
    this.#checkWhole();
  }

  /** Stores what arrives. A cut is no error here: `tus.body.cut` tells of it afterwards. */
  async store(lease: Lease, validation: TusValidation): Promise<void> {
    const { context, body } = this.tus;
    const { length } = this.stated;
    const progress = new Progress(context);
    const { record } = lease;
    const head = this.#position === 0 ? HeadCheck.for(context, validation.known) : undefined;
    // With no length at its creation, an upload's share grows with its bytes.
    const grows = record.isCounted && detailsOf(record).isDeferred;
    const share = grows ? QuotaShare.reopen(context, record) : undefined;
    const checkEnd = async (end: number) => {
      if (length === undefined) checkSize(context, validation.known, end);
      this.#checkLength(end);
      const needed = length ?? end;
      if (share && needed > share.bytes) await share.resize(needed, validation.known.name);
    };
    const onBatch = async (end: number) => {
      await checkEnd(end);
      progress.throttled(validation.file, end, length);
    };
    const advance = () => ({ ...validation.facts, ...this.#advance() });

    await checkEnd(this.#statedEnd);
    if (!(await body.hasMore())) {
      // An empty request can still bring the length.
      if (this.#hash) this.#checkWhole();
      const { mode, ...changes } = advance();
      await lease.commit(changes, mode);
    }
    while (await body.hasMore()) await lease.append(this.#run(onBatch, head), advance);
    progress.now(validation.file, this.#position, length);
  }

  /** The bytes up to the next checkpoint. With a checksum there is none: all count, or none. */
  async *#run(onBatch: (end: number) => Promise<void>, head?: HeadCheck): ByteSource {
    const { body } = this.tus;
    const checkpoint = this.#hash ? Infinity : this.#position + CHECKPOINT_BYTES;
    const timeoutMs = this.#hash ? undefined : CHECKPOINT_SILENCE_MS;
    do {
      const { batch, end } = this.#take(checkpoint - this.#position);
      await onBatch(end);
      head?.add(batch);
      // Bytes that may yet prove damaged are no ground for a refusal.
      if (!this.#hash) await head?.run();
      yield batch;
    } while (this.#position < checkpoint && (await body.hasMore(timeoutMs)));
    if (this.#hash) this.#checkWhole();
    await head?.run();
  }

  #advance(): Advance {
    const { record, body } = this.tus;
    const { offset: start, length } = this.stated;
    const offset = this.#position;
    const goesToHandler = offset === length && !isPiece(record);
    const modeAtEnd = goesToHandler ? 'finishing' : 'free';
    const mode = body.isDrained && !body.cut ? modeAtEnd : 'writing';
    const { isDeferred, ...details } = detailsOf(record);
    if (!isDeferred || length === undefined) return { offset, mode };
    const closed: TusDetails = { ...details, isClosedLate: start === length || undefined };
    return { offset, mode, size: length, details: closed };
  }

  #take(most: number): { batch: Buffer[]; end: number } {
    const batch = this.tus.body.take(most);
    for (const chunk of batch) this.#hash?.update(chunk);
    return { batch, end: (this.#position += totalLength(batch)) };
  }

  get #statedEnd(): number {
    return this.stated.offset + Number(this.tus.headers['content-length'] ?? 0);
  }

  #checkLength(end: number): void {
    const limit = this.stated.length ?? this.tus.record.size;
    if (end <= limit) return;
    const message = `The bytes run past the Upload-Length of ${limit}.`;
    throw new UploadError('LENGTH_EXCEEDED', message, undefined, { limit });
  }

  #checkWhole(): void {
    const { cut } = this.tus.body;
    if (cut) throw cut.error;
    const { checksum } = this.stated;
    if (!checksum || this.#hash?.digest().equals(checksum.digest)) return;
    throw new UploadError('DIGEST_MISMATCH', 'The bytes do not match their Upload-Checksum.');
  }
}
