import { keepTrying } from '../../common/retry.js';
import { digestId } from '../../common/ids.js';
import type { RecordStore } from '../../state/record-store.js';
import { NameClaim } from './name-claim.js';
import { withMarker } from './name-marker.js';
import type { S3Bucket } from './s3-bucket.js';
import { isSilence, mayStillLand, s3StatusOf } from './s3-failure.js';
import { DEADLINE_MS } from './s3-watchdog.js';

export interface SaveContent {
  /** Stands for the bytes. A save that is tried again knows its own claim and object by it. */
  origin: string;
  /** It is written by a copy or in parts, where many servers ignore If-None-Match. */
  isCopy: boolean;
  write(key: string, ifNew: boolean): Promise<void>;
}

/** One file's way to its final key. */
export class S3Save {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly state: RecordStore,
    private readonly content: SaveContent,
  ) {}

  async isTaken(key: string): Promise<boolean> {
    return (await this.#holderOf(key)) === 'other';
  }

  /** Takes the key unless another file has it. When it throws, it leaves no object there. */
  async tryKey(key: string): Promise<boolean> {
    const { bucket, state, content } = this;
    const claim = await NameClaim.take(state, digestId(bucket.locationOf(key)), content.origin);
    if (!claim) return false;

    let hasBegun = false;
    const write = async () => {
      const holder = await this.#holderOf(key);
      if (holder) return holder === 'self';
      hasBegun = await claim.moveTo('writing');
      return hasBegun && this.#write(key);
    };
    const needsMarker = content.isCopy && !state.isShared;
    try {
      const isSaved = await (needsMarker
        ? withMarker(bucket, key, content.origin, write)
        : write());
      await claim.release();
      return isSaved;
    } catch (error) {
      await (hasBegun ? this.#takeBack(key, claim, error) : claim.release());
      throw error;
    }
  }

  async overwrite(key: string): Promise<void> {
    await this.content.write(key, false).catch(async (error) => {
      if ((await this.#holderAfter(error, key)) !== 'self') throw error;
    });
  }

  /** If it fails, it goes on after the reply. */
  async undo(key: string): Promise<void> {
    const remove = async () => {
      const found = await this.bucket.head(key);
      if (found?.origin === this.content.origin) await this.bucket.removeUnchanged(found);
      return true;
    };
    await remove().catch((error) => {
      void keepTrying(remove);
      throw error;
    });
  }

  async #holderOf(key: string): Promise<'self' | 'other' | undefined> {
    const found = await this.bucket.head(key);
    return found && (found.origin === this.content.origin ? 'self' : 'other');
  }

  /** A write may have landed although its answer did not. Throws its error if S3 cannot say. */
  async #holderAfter(error: unknown, key: string) {
    if (isSilence(error)) throw error;
    return this.#holderOf(key).catch(() => Promise.reject(error as Error));
  }

  async #write(key: string): Promise<boolean> {
    try {
      await this.content.write(key, true);
      return true;
    } catch (error) {
      const holder = await this.#holderAfter(error, key);
      if (holder === 'self') return true;
      if (s3StatusOf(error) !== 412) throw error;
      if (holder === 'other') return false;
    }
    // Refused although the key is free: the server holds the condition against a copy's source.
    await this.content.write(key, false);
    return true;
  }

  /** Removes what a failed write has left. If that is not yet known, it goes on after the reply. */
  async #takeBack(key: string, claim: NameClaim, error: unknown): Promise<void> {
    const deadline = performance.now() + DEADLINE_MS.long;
    const isSettled = async () => {
      const found = await this.bucket.head(key);
      const hasLanded = found?.origin === this.content.origin;
      if (!hasLanded && mayStillLand(error) && performance.now() < deadline) return false;
      // A retry that has taken the claim over counts on the object.
      if (hasLanded && (await claim.moveTo('removing'))) await this.bucket.removeUnchanged(found);
      await claim.release();
      return true;
    };
    if (isSilence(error) || !(await isSettled().catch(() => false))) void keepTrying(isSettled);
  }
}
