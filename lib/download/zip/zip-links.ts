import { randomBytes } from 'node:crypto';
import { digestId } from '../../common/ids.js';
import { pollUntil } from '../../common/retry.js';
import { UploadError } from '../../common/upload-error.js';
import { readLive, type RecordStore, type StoredRecord } from '../../state/record-store.js';
import type { Transfer } from '../send-body.js';
import { type KeyedEntry, withKey, type ZipEntry } from './zip-plan.js';

/** The lease of a link whose zip has been sent, but is not yet known to have arrived. */
const SENT = 'sent';
const WHILE_SENT = { firstPauseMs: 25, totalMs: 250 };

export type UsingUp = Pick<Transfer, 'onSent' | 'onArrival'>;

export interface ZipLink {
  entries: readonly ZipEntry[];
  filename: string;
}

/** Links are stored under a digest of their token, so the state store cannot give a token away. */
export class ZipLinks {
  constructor(private readonly state: RecordStore) {}

  async create(link: ZipLink, lifetimeMs: number): Promise<string> {
    const token = randomBytes(24).toString('base64url');
    await this.state.swap('link', digestId(token), undefined, {
      value: encode(link),
      lease: '',
      expiresAt: Math.round(Date.now() + lifetimeMs),
    });
    return token;
  }

  /** Gives the link, and the steps that use it up. */
  async open(token: string): Promise<{ link: ZipLink; usingUp: UsingUp }> {
    const id = digestId(token);
    let stored = await readLive(this.state, 'link', id);
    // The download before this one may be just about to prove broken.
    if (stored?.lease === SENT) {
      await pollUntil(async () => {
        stored = await readLive(this.state, 'link', id);
        return stored?.lease !== SENT;
      }, WHILE_SENT);
    }
    if (!stored || stored.lease === SENT) {
      throw new UploadError(
        'LINK_NOT_FOUND',
        'This link is unknown, has expired or has been used.',
      );
    }

    let sent: StoredRecord | undefined;
    const usingUp: UsingUp = {
      onSent: async () => {
        // The record is read again, because another download may have changed it meanwhile.
        const current = await this.state.read('link', id);
        sent = current && (await this.state.swap('link', id, current, { ...current, lease: SENT }));
      },
      onArrival: async (hasArrived) => {
        if (sent && !hasArrived) return this.state.swap('link', id, sent, { ...sent, lease: '' });
        const current = hasArrived && (await this.state.read('link', id));
        return current && this.state.remove('link', id, current);
      },
    };
    return { link: decode(stored.value), usingUp };
  }
}

/**
 * An older server ignores what it does not know, and would look the key up in the wrong place. So
 * an entry with a root (new in 0.2) or a store (new in 0.4) is wrapped. It then shows such a server
 * no `key`, which gives 404.
 */
type StoredEntry = KeyedEntry | { rooted: KeyedEntry } | { inStore: KeyedEntry };

const wrap = (entry: KeyedEntry): StoredEntry =>
  entry.store ? { inStore: entry } : entry.root ? { rooted: entry } : entry;

const unwrap = (entry: StoredEntry): KeyedEntry =>
  'inStore' in entry ? entry.inStore : 'rooted' in entry ? entry.rooted : entry;

function encode({ entries, filename }: ZipLink): string {
  const stored = entries.map(withKey).map(wrap);
  const has = (wrapper: string) => stored.some((entry) => wrapper in entry);
  const version = has('inStore') ? 4 : has('rooted') ? 2 : 1;
  return JSON.stringify({ version, entries: stored, filename });
}

function decode(value: string): ZipLink {
  const { entries, filename } = JSON.parse(value) as { entries: StoredEntry[]; filename: string };
  return { entries: entries.map(unwrap), filename };
}
