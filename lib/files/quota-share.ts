import { refusal } from '../common/refusals.js';
import { UploadError } from '../common/upload-error.js';
import type { Balance, Mark, ShareChanges } from '../quota/balance.js';
import type { QuotaLedger } from '../quota/quota-ledger.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { TempFile } from './temp-file.js';
import type { CountedRecord, DeliveryContext } from './upload-context.js';
import { quotaOwnerOf } from './validation.js';

const NEEDS_OWNER = 'quota and limits.openUploads need the rule owner or quotaOwner';
/** How often a request asks the app again because other uploads of the owner have ended. */
const MOST_QUESTIONS = 8;
const PROBES_BEFORE_REFUSAL = 64;
const MOST_ATTEMPTS = 1000;

interface Bounds {
  /** The bytes that the owner may still add, by the app's count of what it has saved. */
  quota?: () => Promise<number>;
  openUploads?: number;
}

/**
 * What one form, upload or ticket holds of its owner's quota, as one request changes it.
 *
 * An upload that ends raises the app's count first, and gives its share back afterwards. So the
 * app's answer stays safe to use if all that was given back since the question is taken off it.
 */
export class QuotaShare {
  #bytes = 0;
  #isInLedger = false;
  readonly #staged = new Set<{ size: number }>();
  #stagedBytes = 0;
  #answer?: Mark & { quota: number };
  #asking?: Promise<void>;

  constructor(
    private readonly ledger: QuotaLedger,
    private readonly owner: string,
    private readonly id: string,
    /** Whether it counts towards `openUploads`, as all but a form do. */
    private readonly isOpen: boolean,
    private readonly bounds: Bounds = {},
  ) {}

  /** A new share that is held to the route's bounds. There is none where nothing is counted. */
  static open(context: DeliveryContext, id: string, kind: 'form' | 'upload') {
    const { rules, limits, services } = context;
    const shareOf = (owner: string) =>
      new QuotaShare(services.ledger, owner, id, kind === 'upload', boundsOf(context));
    if (rules.quota || limits.openUploads !== Infinity) {
      if (!hasOwner(rules)) throw new UploadError('MISCONFIGURED', `${NEEDS_OWNER}.`);
      return quotaOwnerOf(context).then(shareOf);
    }
    if (!services.hasBoundedRoute || !hasOwner(rules)) return undefined;
    // This route has not asked for a quota, so its hooks may count on a login that is missing.
    return quotaOwnerOf(context).then(
      (owner) => (owner ? shareOf(owner) : undefined),
      () => undefined,
    );
  }

  /** The share of an upload that may still grow, held to the route's bounds. */
  static reopen(context: DeliveryContext, record: CountedRecord): QuotaShare {
    const { ledger } = context.services;
    return new QuotaShare(ledger, holderOf(record), record.id, true, boundsOf(context));
  }

  /** The share that a stored upload or a ticket already has. */
  static of(ledger: QuotaLedger, record: CountedRecord): QuotaShare | undefined {
    if (!record.isCounted) return undefined;
    const share = new QuotaShare(ledger, holderOf(record), record.id, true);
    share.#bytes = record.size;
    share.#isInLedger = true;
    return share;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Writes into a new record what `of` needs in order to find the share again. */
  noteIn(record: CountedRecord): void {
    record.isCounted = true;
    if (this.owner !== (record.owner ?? '')) record.quotaOwner = this.owner;
  }

  /** Throws as `resize` would for a new share, and reserves nothing. */
  check(bytes: number, fileName?: string): Promise<void> {
    const changes = { '': { bytes, isOpen: this.isOpen } };
    return this.#admit(changes, fileName, (judge) => this.ledger.of(this.owner).inspect(judge));
  }

  /** Throws if that passes a bound, which a smaller size never does. */
  async resize(bytes: number, fileName?: string): Promise<void> {
    await this.reserve({ [this.id]: { bytes, isOpen: this.isOpen } }, fileName);
    this.#bytes = bytes;
  }

  /** Changes shares in one atomic step, unless that raises the bytes or the count past a bound. */
  async reserve(changes: ShareChanges, fileName?: string): Promise<void> {
    this.#isInLedger = true;
    const mustAsk = !this.#answer && this.bounds.quota;
    const mark = mustAsk && this.ledger.of(this.owner).markIfFormsGrow(changes);
    if (mark) await this.#ask(mark);
    await this.#admit(changes, fileName, (judge) =>
      this.ledger.of(this.owner).update((balance) => {
        const verdict = judge(balance);
        if (verdict === 'fits') balance.apply(changes);
        else if (!(verdict instanceof UploadError)) balance.isNeeded = true;
        return verdict;
      }),
    );
  }

  /** Takes the place of other shares in one step, so that their bytes never count twice. */
  replace(ids: string[], bytes: number): Promise<void> {
    const ended = Object.fromEntries(ids.map((id) => [id, null]));
    return this.ledger.change(this.owner, { ...ended, [this.id]: { bytes, isOpen: this.isOpen } });
  }

  /** Gives a staged file's bytes to its ticket. */
  async handOver(file: { size: number }, ticketId: string): Promise<void> {
    if (!this.#staged.has(file)) this.#stagedBytes += file.size;
    this.#staged.add(file);
    const rest = this.isOpen ? null : { bytes: this.#bytes - this.#stagedBytes, isOpen: false };
    try {
      await this.reserve({ [this.id]: rest, [ticketId]: { bytes: file.size, isOpen: true } });
    } catch (error) {
      this.#staged.delete(file);
      this.#stagedBytes -= file.size;
      throw error;
    }
  }

  /** For a staged file that goes back to waiting. Its ticket goes, or each retry would add one. */
  async takeBack(file: TempFile): Promise<void> {
    if (this.#staged.size === 0) return;
    await file.rollBack();
    await this.replace([], file.size);
  }

  async release(): Promise<void> {
    if (this.#isInLedger) await this.ledger.change(this.owner, { [this.id]: null });
  }

  /** Judges until the changes fit. Before it refuses, it drops the shares of uploads that are gone. */
  async #admit(
    changes: ShareChanges,
    fileName: string | undefined,
    onBalance: (judge: (balance: Balance) => Verdict) => Promise<Verdict>,
  ): Promise<void> {
    let questions = 0;
    for (let attempt = 0; attempt < MOST_ATTEMPTS && questions < 2 * MOST_QUESTIONS; attempt++) {
      const mayAsk = questions < MOST_QUESTIONS;
      const verdict = await onBalance((balance) => this.#judge(changes, balance, mayAsk, fileName));
      if (verdict === 'fits') return;
      if (verdict instanceof UploadError) {
        if (!(await this.ledger.of(this.owner).dropDead(PROBES_BEFORE_REFUSAL))) throw verdict;
      } else {
        questions++;
        await this.#ask(verdict);
      }
    }
    throw new UploadError('STORAGE_UNAVAILABLE', "The state store keeps losing a quota's record.");
  }

  #judge(changes: ShareChanges, balance: Balance, mayAsk: boolean, fileName?: string): Verdict {
    const { quota, openUploads: limit = Infinity } = this.bounds;
    const effect = balance.effectOf(changes);
    if (effect.count > 0 && balance.open.count + effect.count > limit)
      return refusal('TOO_MANY_UPLOADS', { limit });
    if (!quota || effect.bytes <= 0) return 'fits';

    const mark = { generation: balance.generation, released: balance.released };
    if (this.#answer?.generation !== balance.generation) return mark;
    const releasedSince = Math.max(0, balance.released - this.#answer.released);
    const free = this.#answer.quota - releasedSince - balance.bytes;
    if (effect.bytes <= free) return 'fits';
    if (releasedSince > 0 && mayAsk) return mark;
    return refusal('QUOTA_EXCEEDED', { room: Math.max(0, free + effect.held), fileName });
  }

  #ask({ generation, released }: Mark): Promise<void> {
    const ask = async () => {
      this.#answer = { generation, released, quota: (await this.bounds.quota?.()) ?? 0 };
    };
    return (this.#asking ??= ask().finally(() => (this.#asking = undefined)));
  }
}

/** Changes fit, are refused, or need an answer of the app's that is newer than this mark. */
type Verdict = 'fits' | UploadError | Mark;

const hasOwner = (rules: RouteRules) => !!(rules.owner ?? rules.quotaOwner);

const holderOf = ({ quotaOwner, owner }: CountedRecord) => quotaOwner ?? owner ?? '';

export const isCountedFor = (record: CountedRecord, owner: string) =>
  !!record.isCounted && holderOf(record) === owner;

const boundsOf = (context: DeliveryContext): Bounds => ({
  quota: context.rules.quota && (() => askQuota(context)),
  openUploads: context.limits.openUploads,
});

/** Says whether the route has a bound that start-up can see. Throws if it then has no owner. */
export function checkBounds(rules: RouteRules, route: string): boolean {
  const limitsCount = rules.layers.some(
    ({ limits }) => typeof limits === 'object' && Number.isFinite(limits.openUploads),
  );
  if (!rules.quota && !limitsCount) return false;
  if (!hasOwner(rules)) throw new TypeError(`${route}: ${NEEDS_OWNER}.`);
  return true;
}

/** For an upload or a ticket that began on a route without a quota, and has come to one with it. */
export async function checkQuotaLate(context: DeliveryContext, record: CountedRecord) {
  // A record of format 1 or 2 has no wire, and is held to no quota.
  if (!context.rules.quota || record.passedQuota || !record.wire) return;
  const owner = await quotaOwnerOf(context);
  const isCounted = isCountedFor(record, owner);
  // `reserveForTickets` has made room for it.
  if (!isCounted && record.wire === 'ticket') return;
  const quota = async () => (await askQuota(context)) + (isCounted ? record.size : 0);
  const share = new QuotaShare(context.services.ledger, owner, record.id, false, { quota });
  await share.check(record.size, record.originalName);
}

async function askQuota({ rules, exchange }: DeliveryContext): Promise<number> {
  const bytes: unknown = await rules.quota?.(exchange.appRequest);
  // NaN would switch the quota off without a word.
  if (typeof bytes !== 'number' || Number.isNaN(bytes))
    throw new UploadError('MISCONFIGURED', 'The quota function must give a number of bytes.');
  return Math.max(0, Math.floor(bytes));
}
