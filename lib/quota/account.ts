import { refusal } from '../common/refusals.js';
import type { UploadError } from '../common/upload-error.js';
import type { Balance, Mark, Share, ShareChanges } from './balance.js';
import type { OwnerLedger } from './owner-ledger.js';

/** An owner whose other uploads keep ending could make us ask for ever. */
const MOST_QUESTIONS = 8;
const PROBES_BEFORE_REFUSAL = 64;

export interface Bounds {
  /** The bytes that the owner may still add, by the app's count of what it has saved. */
  quota?: () => Promise<number>;
  openUploads?: number;
}

/** What stands in the way of a change: a refusal, or the need to ask the app after this mark. */
type Obstacle = { refusal: UploadError } | { askAfter: Mark };

/**
 * One request's dealings with its owner's bounds.
 *
 * An upload that ends raises the app's count first, and gives its share back afterwards. So the
 * app's answer stays safe to use if all that was given back since the question is taken off it.
 */
export class Account {
  #answer?: Mark & { quota: number };
  #asking?: Promise<void>;

  constructor(
    /** A function, since a ledger that has been idle is replaced. */
    private readonly ledger: () => OwnerLedger,
    private readonly bounds: Bounds,
  ) {}

  /**
   * Sets and removes shares in one atomic step, unless that raises the bytes past the quota or the
   * count past `openUploads`. What does not rise is never refused.
   */
  async reserve(changes: ShareChanges): Promise<void> {
    const mark = !this.#answer && this.bounds.quota && this.ledger().markIfFormsGrow(changes);
    if (mark) await this.#ask(mark);
    await this.#overcome((mayAsk) =>
      this.ledger().update((balance) => {
        const obstacle = this.#obstacleTo(changes, balance, mayAsk);
        if (!obstacle) balance.apply(changes);
        else if ('askAfter' in obstacle) balance.isNeeded = true;
        return obstacle;
      }),
    );
  }

  /** Throws as `reserve` would for one more share, and reserves nothing. */
  check(share: Share): Promise<void> {
    return this.#overcome((mayAsk) =>
      this.ledger().inspect((balance) => this.#obstacleTo({ '': share }, balance, mayAsk)),
    );
  }

  async #overcome(attempt: (mayAsk: boolean) => Promise<Obstacle | undefined>): Promise<void> {
    for (let questions = 0; ;) {
      const obstacle = await attempt(questions < MOST_QUESTIONS);
      if (!obstacle) return;
      if ('askAfter' in obstacle) {
        questions++;
        await this.#ask(obstacle.askAfter);
      } else if (!(await this.ledger().dropDead(PROBES_BEFORE_REFUSAL))) throw obstacle.refusal;
    }
  }

  #obstacleTo(changes: ShareChanges, balance: Balance, mayAsk: boolean): Obstacle | undefined {
    const { quota, openUploads: limit = Infinity } = this.bounds;
    const effect = balance.effectOf(changes);
    if (effect.count > 0 && balance.open.count + effect.count > limit) {
      return { refusal: refusal('TOO_MANY_UPLOADS', { limit }) };
    }
    if (!quota || effect.bytes <= 0) return undefined;

    const askAfter = { generation: balance.generation, released: balance.released };
    if (this.#answer?.generation !== balance.generation) return { askAfter };
    const releasedSince = Math.max(0, balance.released - this.#answer.released);
    const free = this.#answer.quota - releasedSince - balance.bytes;
    if (effect.bytes <= free) return undefined;
    if (releasedSince > 0 && mayAsk) return { askAfter };
    return { refusal: refusal('QUOTA_EXCEEDED', { room: Math.max(0, free + effect.held) }) };
  }

  #ask({ generation, released }: Mark): Promise<void> {
    const ask = async () => {
      const quota = (await this.bounds.quota?.()) ?? 0;
      this.#answer = { generation, released, quota: Math.floor(quota) };
    };
    return (this.#asking ??= ask().finally(() => (this.#asking = undefined)));
  }
}
