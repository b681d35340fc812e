import type { Cluster, Redis } from 'ioredis';
import { finishAll } from '../../common/concurrency.js';
import { randomId } from '../../common/ids.js';
import type {
  ExpiryListener,
  ListedRecord,
  RecordContent,
  RecordKind,
  RecordStore,
  StoredRecord,
} from '../record-store.js';
import { RedisConnection } from './redis-connection.js';

const SWEEP_BATCH = 500;
const LIST_BATCH = 100;

// Each script takes KEYS: the record, the index by expiry; and ARGV: the id, then its own.
const FIELDS = `redis.call('HMGET', KEYS[1], 'revision', 'value', 'lease', 'expiresAt')`;
const READ = `return ${FIELDS}`;

// ioredis sends a command again after a reconnection, so finding our own revision is a success.
const SWAP = `
  local revision = redis.call('HGET', KEYS[1], 'revision') or ''
  if revision == ARGV[3] then return 1 end
  if revision ~= ARGV[2] then return 0 end
  redis.call('HSET', KEYS[1], 'revision', ARGV[3], 'value', ARGV[4], 'lease', ARGV[5], 'expiresAt', ARGV[6])
  redis.call('ZADD', KEYS[2], ARGV[6], ARGV[1])
  return 1`;

const DELETE = `
  redis.call('DEL', KEYS[1])
  redis.call('ZREM', KEYS[2], ARGV[1])`;

const REMOVE = `
  if redis.call('HGET', KEYS[1], 'revision') ~= ARGV[2] then return 0 end
  ${DELETE}
  return 1`;

const EXPIRE = `
  local fields = ${FIELDS}
  if tonumber(fields[4] or 0) >= tonumber(ARGV[2]) then return {} end
  ${DELETE}
  return fields`;

export interface RedisStateOptions {
  /** An ioredis client. It stays yours to close. */
  client: Redis | Cluster;
  /** Starts every key. @default 'dext:' */
  prefix?: string;
}

/** Keeps upload records, leases, links, quotas, claims on names and the secret in Redis, for any number of servers. */
export class RedisState implements RecordStore {
  readonly isShared = true;
  readonly #client: Redis | Cluster;
  readonly #connection: RedisConnection;
  readonly #prefix: string;

  constructor({ client, prefix = 'dext:' }: RedisStateOptions) {
    if (typeof client?.zrangebyscore !== 'function') {
      throw new TypeError('RedisState: client must be an ioredis client.');
    }
    this.#client = client;
    this.#connection = new RedisConnection(client);
    this.#prefix = prefix;
  }

  async read(kind: RecordKind, id: string): Promise<StoredRecord | undefined> {
    return recordOf(await this.#run(READ, kind, id));
  }

  async swap(
    kind: RecordKind,
    id: string,
    expected: StoredRecord | undefined,
    { value, lease, expiresAt }: RecordContent,
  ): Promise<StoredRecord | undefined> {
    const revision = randomId();
    const args = [expected?.revision ?? '', revision, value, lease, expiresAt];
    const isDone = Number(await this.#run(SWAP, kind, id, args)) === 1;
    return isDone ? { revision, value, lease, expiresAt } : undefined;
  }

  async remove(kind: RecordKind, id: string, expected: StoredRecord): Promise<boolean> {
    return Number(await this.#run(REMOVE, kind, id, [expected.revision])) === 1;
  }

  async *list(kind: RecordKind): AsyncGenerator<ListedRecord> {
    const index = this.#key(kind, 'index');
    let cursor = '0';
    do {
      const [next, idsAndScores] = await this.#connection.run(() =>
        this.#client.zscan(index, cursor, 'COUNT', LIST_BATCH),
      );
      const ids = idsAndScores.filter((_, position) => position % 2 === 0);
      const found = ids.map(async (id) => ({ id, record: await this.read(kind, id) }));
      for (const { id, record } of await Promise.all(found)) if (record) yield { id, record };
      cursor = next;
    } while (cursor !== '0');
  }

  async sweep(kind: RecordKind, now: number, _debrisTime: number, onExpired?: ExpiryListener) {
    const expire = async (id: string) => {
      const record = recordOf(await this.#run(EXPIRE, kind, id, [now]));
      if (record) await onExpired?.(record, id);
    };
    const index = this.#key(kind, 'index');
    for (let count = SWEEP_BATCH; count === SWEEP_BATCH;) {
      const ids = await this.#connection.run(() =>
        this.#client.zrangebyscore(index, '-inf', `(${now}`, 'LIMIT', 0, SWEEP_BATCH),
      );
      await finishAll(ids.map(expire));
      count = ids.length;
    }
  }

  /** The braces put a record and its index in one slot of a Redis Cluster. */
  #key(kind: RecordKind, id: string): string {
    return `${this.#prefix}{${kind}}:${id}`;
  }

  #run(script: string, kind: RecordKind, id: string, args: (string | number)[] = []) {
    const keys = [this.#key(kind, id), this.#key(kind, 'index')];
    return this.#connection.run(() => this.#client.eval(script, keys.length, ...keys, id, ...args));
  }
}

function recordOf(fields: unknown): StoredRecord | undefined {
  const [revision, value, lease, expiresAt] = fields as [string | null, string, string, string];
  return revision ? { revision, value, lease, expiresAt: Number(expiresAt) } : undefined;
}
