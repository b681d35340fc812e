import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { digestId } from '../../common/ids.js';
import { UploadError } from '../../common/upload-error.js';
import { readLive, type StateStore, type StoredRecord } from '../../storage/state-store.js';
import type { Transfer } from '../send-body.js';
import type { ZipEntry } from './zip-plan.js';

/** The lease of a link whose zip has been sent, but is not yet known to have arrived. */
const SENT = 'sent';
const SENT_POLLS = 10;
const SENT_POLL_MS = 25;

export type UsingUp = Pick<Transfer, 'onSent' | 'onArrival'>;

export interface ZipLink {
  entries: ZipEntry[];
  filename: string;
}

/** Links are stored under a digest of their key, so the store cannot give a key away. */
export class ZipLinks {
  constructor(private readonly state: StateStore) {}

  async create(link: ZipLink, lifetimeMs: number): Promise<string> {
    const key = randomBytes(24).toString('base64url');
    await this.state.swap('link', digestId(key), undefined, {
      value: JSON.stringify({ version: 1, ...link }),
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
    return { link: JSON.parse(stored.value) as ZipLink, usingUp };
  }
}
