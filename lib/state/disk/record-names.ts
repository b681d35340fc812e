import path from 'node:path';
import { digestId, randomId } from '../../common/ids.js';
import type { RecordContent } from '../record-store.js';

// The names of a record's two files. Every release since 0.1 must be able to read them.

const HEAD = /^head\.([0-9a-f]{32})\.[0-9a-f]{32}\.(\d+)\.([\w-]*)$/;

/** Stands for the empty lease, since Windows and Samba mishandle a name that ends in a dot. */
const NO_LEASE = '_';

/** A random id has a UUID's version, 4, after this many digits. An unflushed value's has 0. */
const DIGEST_LENGTH = 12;

export const isHead = (name: string) => HEAD.test(name);

export const valueIdOf = (head: string) => HEAD.exec(head)?.[1] ?? '';

export const valuePath = (folder: string, valueId: string) => path.join(folder, `${valueId}.json`);

/** Names a new revision of a record. Its head's name is the revision. */
export function describe(folder: string, valueId: string, content: RecordContent) {
  const { value, lease, expiresAt } = content;
  const revision = `head.${valueId}.${randomId()}.${expiresAt}.${lease || NO_LEASE}`;
  return { value, lease, expiresAt, revision, path: valuePath(folder, valueId) };
}

export function parseHead(folder: string, revision: string) {
  const [, valueId = '', expiresAt, lease = ''] = HEAD.exec(revision) ?? [];
  return {
    revision,
    lease: lease === NO_LEASE ? '' : lease,
    expiresAt: Number(expiresAt),
    path: valuePath(folder, valueId),
  };
}

const digestOf = (value: string) => digestId(value).slice(0, DIGEST_LENGTH);

/** The id of a value that a power cut may tear starts with its digest. */
export const unflushedValueId = (value: string) =>
  `${digestOf(value)}0${randomId().slice(DIGEST_LENGTH + 1)}`;

export const isUnflushed = (valueId: string) => valueId[DIGEST_LENGTH] === '0';

export const isTorn = (valueId: string, value: string) =>
  isUnflushed(valueId) && !valueId.startsWith(digestOf(value));
