import type { RecordContent, RecordStore, StoredRecord } from '../../state/record-store.js';

/**
 * While `checking`, a claim may lapse and be taken by anyone: its holder has to move it on by
 * compare-and-swap before it writes. From then on nothing can stop a holder that freezes and wakes,
 * so other files leave the name alone for a day.
 */
const LIFETIME_MS = { checking: 60_000, writing: 24 * 3_600_000, removing: 24 * 3_600_000 };

type Stage = keyof typeof LIFETIME_MS;

/** The right to one name in the bucket, from the look that finds it free until the write has landed. */
export class NameClaim {
  /** A move that got no answer, and may have been made all the same. */
  #unanswered?: RecordContent;

  private constructor(
    private readonly state: RecordStore,
    private readonly id: string,
    private record: StoredRecord,
    /** An earlier save of the same bytes held it, and may still write. */
    private readonly isInherited: boolean,
  ) {}

  /** Gives nothing if a save of other bytes has the name. `origin` stands for the bytes. */
  static async take(state: RecordStore, id: string, origin: string) {
    const fresh = await state.swap('name', id, undefined, content(origin, 'checking'));
    if (fresh) return new NameClaim(state, id, fresh, false);

    const held = await state.read('name', id);
    const isLive = !!held && held.expiresAt >= Date.now();
    if (isLive && (held.value !== origin || held.lease === 'removing')) return undefined;
    const isInherited = isLive && held.lease === 'writing';
    const next = content(origin, isInherited ? 'writing' : 'checking');
    const taken = await state.swap('name', id, held, next);
    return taken && new NameClaim(state, id, taken, isInherited);
  }

  /** Says whether the claim was still ours. */
  async moveTo(stage: Stage): Promise<boolean> {
    await this.#catchUp();
    const next = (this.#unanswered = content(this.record.value, stage));
    const moved = await this.state.swap('name', this.id, this.record, next);
    this.#unanswered = undefined;
    this.record = moved ?? this.record;
    return !!moved;
  }

  /** Never throws: a claim that stays only makes later files take the next name. */
  async release(): Promise<void> {
    if (this.isInherited) return;
    await this.#catchUp()
      .then(() => this.state.remove('name', this.id, this.record))
      .catch(() => undefined);
  }

  async #catchUp(): Promise<void> {
    const sent = this.#unanswered;
    if (!sent) return;
    const held = await this.state.read('name', this.id);
    const isAsSent =
      held?.value === sent.value && held.lease === sent.lease && held.expiresAt === sent.expiresAt;
    if (isAsSent) this.record = held;
  }
}

const content = (origin: string, stage: Stage) => ({
  value: origin,
  lease: stage,
  expiresAt: Date.now() + LIFETIME_MS[stage],
});
