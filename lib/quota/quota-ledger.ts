import { digestId } from '../common/ids.js';
import type { Report } from '../common/upload-error.js';
import type { RecordStore } from '../state/record-store.js';
import { FORM_LIFE_MS, type ShareChanges } from './balance.js';
import { type IsLive, OwnerLedger } from './owner-ledger.js';

const HEARTBEAT_MS = FORM_LIFE_MS / 4;
const KEEP_IDLE_MS = 60_000;

/** What each owner has waiting: forms under way, unfinished uploads and tickets, in all processes. */
export class QuotaLedger {
  readonly #owners = new Map<string, { ledger: OwnerLedger; usedAt: number }>();
  #heartbeat?: NodeJS.Timeout;

  constructor(
    private readonly state: RecordStore,
    private readonly report: Report,
    private readonly isLive: IsLive,
  ) {}

  /** Sets and removes (null) shares in one atomic step, whatever the bounds. */
  change(owner: string, shares: ShareChanges): Promise<void> {
    const ended = Object.keys(shares).filter((id) => shares[id]?.isOpen !== false);
    return this.of(owner).update((balance) => balance.apply(shares), ended);
  }

  /** For the clean-up timer: forgets dead shares, and leaves no record for an owner who has none. */
  async sweep(): Promise<void> {
    const failed = (error: unknown) => this.report("Could not clean up an owner's quota", error);
    for await (const { id } of this.state.list('balance')) {
      const ledger = new OwnerLedger(this.state, id, this.isLive);
      await ledger
        .dropDead()
        .then(() => ledger.removeIfEmpty())
        .catch(failed);
    }
    for await (const { id, record } of this.state.list('shares')) {
      await new OwnerLedger(this.state, record.lease, this.isLive)
        .usesSnapshot(id)
        .then((isUsed) => isUsed || this.state.remove('shares', id, record))
        .catch(failed);
    }
  }

  /** One owner's balance. Ask for it at each use, since one that has been idle is replaced. */
  of(owner: string): OwnerLedger {
    let entry = this.#owners.get(owner);
    if (!entry) {
      entry = { ledger: new OwnerLedger(this.state, digestId(owner), this.isLive), usedAt: 0 };
      this.#owners.set(owner, entry);
      this.#heartbeat ??= setInterval(() => this.#beat(), HEARTBEAT_MS).unref();
    }
    entry.usedAt = performance.now();
    return entry.ledger;
  }

  /** Any write renews this process's forms. */
  #beat(): void {
    const failed = (error: unknown) => this.report("Could not renew a form's quota share", error);
    for (const [owner, { ledger, usedAt }] of this.#owners) {
      if (ledger.hasForms) ledger.update(() => undefined).catch(failed);
      if (ledger.isIdle && usedAt < performance.now() - KEEP_IDLE_MS) this.#owners.delete(owner);
    }
    if (this.#owners.size > 0) return;
    clearInterval(this.#heartbeat);
    this.#heartbeat = undefined;
  }
}
