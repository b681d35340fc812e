import { randomBytes } from 'node:crypto';
import { digestId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import { readLive, type StateStore } from '../storage/state-store.js';
import type { ZipEntry } from './zip-plan.js';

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

  async open(key: string): Promise<ZipLink & { useUp: () => Promise<unknown> }> {
    const id = digestId(key);
    const stored = await readLive(this.state, 'link', id);
    if (!stored) {
      throw new UploadError(
        'LINK_NOT_FOUND',
        'This link is unknown, has expired or has been used.',
      );
    }
    const link = JSON.parse(stored.value) as ZipLink;
    return { ...link, useUp: () => this.state.remove('link', id, stored) };
  }
}
