import { refusal } from '../common/refusals.js';
import { hasCode, UploadError } from '../common/upload-error.js';
import type { Account, QuotaLedger } from '../quota/quota-ledger.js';
import type { RouteRules } from '../rules/route-rules.js';
import type { TempFile } from './temp-file.js';
import type { UploadContext } from './upload-context.js';
import { ownerIfAny, ownerOf } from './validation.js';

const NEEDS_OWNER = 'quota and limits.openUploads need the rule owner';

/** Says whether the route has a bound that start-up can see. Throws if it then has no `owner`. */
export function checkBounds({ quota, layers, owner }: RouteRules, route: string): boolean {
  const limitsCount = layers.some(
    ({ limits }) => typeof limits === 'object' && Number.isFinite(limits.openUploads),
  );
  if (!quota && !limitsCount) return false;
  if (!owner) throw new TypeError(`${route}: ${NEEDS_OWNER}.`);
  return true;
}

/** What one form, upload or ticket holds of its owner's quota. */
export class QuotaShare {
  #bytes = 0;
  #wasWritten = false;
  readonly #staged = new Set<{ size: number }>();

  private constructor(
    private readonly ledger: QuotaLedger,
    private readonly account: Account,
    private readonly owner: string,
    private readonly id: string,
    /** Whether it counts towards `openUploads`, as all but a form do. */
    private readonly isOpen: boolean,
  ) {}

  /** A share that is held to the route's bounds. There is none where nothing is counted. */
  static async open(context: UploadContext, id: string, kind: 'form' | 'upload') {
    const { rules, limits, services } = context;
    const { openUploads } = limits;
    const isBounded = !!rules.quota || openUploads !== Infinity;
    if (!isBounded && !services.hasBoundedRoute) return undefined;
    if (isBounded && !rules.owner) throw new UploadError('MISCONFIGURED', `${NEEDS_OWNER}.`);
    const owner = await (isBounded ? ownerOf(context) : ownerIfAny(context));
    if (owner === undefined) return undefined;

    const quota = rules.quota && (() => askQuota(context));
    const account = services.ledger.account(owner, { quota, openUploads });
    return new QuotaShare(services.ledger, account, owner, id, kind === 'upload');
  }

  /** The share that a complete upload or a ticket already has. */
  static of(ledger: QuotaLedger, { owner = '', id, size, isCounted }: CountedUpload) {
    if (!isCounted) return undefined;
    const share = new QuotaShare(ledger, ledger.account(owner, {}), owner, id, true);
    share.#bytes = size;
    return share;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Throws as `resize` would for a new share, and reserves nothing. */
  check(bytes: number, fileName?: string): Promise<void> {
    return naming(fileName, this.account.check({ bytes, isOpen: this.isOpen }));
  }

  /** Throws if that passes a bound, which a smaller size never does. */
  async resize(bytes: number, fileName?: string): Promise<void> {
    this.#wasWritten = true;
    await naming(fileName, this.account.reserve({ [this.id]: { bytes, isOpen: this.isOpen } }));
    this.#bytes = bytes;
  }

  /** Takes the place of other shares in one step, so that their bytes never count twice. */
  replace(ids: string[], bytes: number): Promise<void> {
    const ended = Object.fromEntries(ids.map((id) => [id, null]));
    return this.ledger.change(this.owner, { ...ended, [this.id]: { bytes, isOpen: this.isOpen } });
  }

  /** Gives a staged file's bytes to its ticket. */
  async handOver(file: { size: number }, ticketId: string): Promise<void> {
    this.#wasWritten = true;
    this.#staged.add(file);
    const bytes = [...this.#staged].reduce((rest, { size }) => rest - size, this.#bytes);
    const ticket = { bytes: file.size, isOpen: true };
    try {
      await this.account.reserve({
        [this.id]: this.isOpen ? null : { bytes, isOpen: false },
        [ticketId]: ticket,
      });
    } catch (error) {
      this.#staged.delete(file);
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
    if (this.#wasWritten) await this.ledger.change(this.owner, { [this.id]: null });
  }
}

interface CountedUpload {
  id: string;
  size: number;
  owner?: string;
  isCounted?: true;
  passedQuota?: true;
  wire?: string;
  originalName?: string;
}

/** For an upload or a ticket that began on a route without a quota, and has come to one with it. */
export async function checkQuotaLate(context: UploadContext, upload: CountedUpload): Promise<void> {
  // One of an earlier release has no wire, and counts for nobody.
  if (!context.rules.quota || upload.passedQuota || !upload.wire) return;
  const ownShare = upload.isCounted ? upload.size : 0;
  const quota = async () => (await askQuota(context)) + ownShare;
  const account = context.services.ledger.account(await ownerOf(context), { quota });
  await naming(upload.originalName, account.check({ bytes: upload.size, isOpen: false }));
}

async function askQuota({ rules, exchange }: UploadContext): Promise<number> {
  const bytes: unknown = await rules.quota?.(exchange.appRequest);
  // NaN would switch the quota off without a word.
  if (typeof bytes !== 'number' || Number.isNaN(bytes))
    throw new UploadError('MISCONFIGURED', 'The quota function must give a number of bytes.');
  return Math.max(0, Math.floor(bytes));
}

function naming(fileName: string | undefined, work: Promise<void>): Promise<void> {
  return work.catch((error: UploadError) => {
    if (!hasCode(error, 'QUOTA_EXCEEDED') || !(error instanceof UploadError)) throw error;
    throw refusal('QUOTA_EXCEEDED', { ...error.details, fileName });
  });
}
