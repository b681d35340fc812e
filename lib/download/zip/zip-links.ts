import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { digestId } from '../../common/ids.js';
import { UploadError } from '../../common/upload-error.js';
import { readLive, type RecordStore, type StoredRecord } from '../../state/record-store.js';
import type { Transfer } from '../send-body.js';
import { type KeyedEntry, withKey, type ZipEntry } from './zip-plan.js';

/** The lease of a link whose zip has been sent, but is not yet known to have arrived. */
const SENT = 'sent';
const SENT_POLLS = 10;
const SENT_POLL_MS = 25;

export type UsingUp = Pick<Transfer, 'onSent' | 'onArrival'>;

export interface ZipLink {
  entries: readonly ZipEntry[];
  filename: string;
}

/** Links are stored under a digest of their key, so the store cannot give a key away. */
export class ZipLinks {
  constructor(private readonly state: RecordStore) {}

  async create(link: ZipLink, lifetimeMs: number): Promise<string> {
    const key = randomBytes(24).toString('base64url');
    await this.state.swap('link', digestId(key), undefined, {
      value: encode(link),
      lease: '',
      expiresAt: Math.round(Date.now() + lifetimeMs),
    });
    return key;
  }

  /** Gives the link, and the steps that use it up. */
  async open(key: string): Promise<{ link: ZipLink; usingUp: UsingUp }> {
    const id = digestId(key);
    let stored = await readLive(this.state, 'link', id);
    // The download before this one may be just about to prove broken.
    for (let polls = 0; stored?.lease === SENT && polls < SENT_POLLS; polls++) {
      await sleep(SENT_POLL_MS);
      stored = await readLive(this.state, 'link', id);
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
        // Read again, because another download may have changed it meanwhile.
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
 * A node that knows only version 1 reads neither `version` nor `root`, and would look the key up
 * among the saved files. So an entry with a root has no `key`, and such a node answers 404.
 */
type StoredEntry = KeyedEntry | { rooted: KeyedEntry };

function encode({ entries, filename }: ZipLink): string {
  const stored = entries.map(withKey).map((entry) => (entry.root ? { rooted: entry } : entry));
  const version = stored.some((entry) => 'rooted' in entry) ? 2 : 1;
  return JSON.stringify({ version, entries: stored, filename });
}

function decode(value: string): ZipLink {
  const { entries, filename } = JSON.parse(value) as { entries: StoredEntry[]; filename: string };
  return { entries: entries.map((entry) => ('rooted' in entry ? entry.rooted : entry)), filename };
}
