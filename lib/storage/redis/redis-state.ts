import type { Cluster, Redis } from 'ioredis';
import { randomId } from '../../common/ids.js';
import type { RecordContent, RecordKind, StateStore, StoredRecord } from '../state-store.js';
import { RedisConnection } from './redis-connection.js';

const SWEEP_BATCH = 500;

// Each script takes KEYS: the record, the index by expiry; and ARGV: the id, then its own.
const READ = `return redis.call('HMGET', KEYS[1], 'revision', 'value', 'lease', 'expiresAt')`;

// ioredis sends a command again after a reconnection, so finding our own revision is a success.
const SWAP = `
  local revision = redis.call('HGET', KEYS[1], 'revision') or ''
  if revision == ARGV[3] then return 1 end
  if revision ~= ARGV[2] then return 0 end
  redis.call('HSET', KEYS[1], 'revision', ARGV[3], 'value', ARGV[4], 'lease', ARGV[5], 'expiresAt', ARGV[6])
  redis.call('ZADD', KEYS[2], ARGV[6], ARGV[1])
  return 1`;

const removeIf = (condition: string) => `
  if not (${condition}) then return 0 end
  redis.call('DEL', KEYS[1])
  redis.call('ZREM', KEYS[2], ARGV[1])
  return 1`;

const REMOVE = removeIf(`redis.call('HGET', KEYS[1], 'revision') == ARGV[2]`);
const EXPIRE = removeIf(
  `tonumber(redis.call('HGET', KEYS[1], 'expiresAt') or 0) < tonumber(ARGV[2])`,
);

export interface RedisStateOptions {
  /** An ioredis client. It stays yours to close. */
  client: Redis | Cluster;
  /** Starts every key. @default 'dext:' */
  prefix?: string;
}

/** Keeps upload records, leases, links, claims on names and the secret in Redis, for any number of servers. */
export class RedisState implements StateStore {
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
    const fields = (await this.#run(READ, kind, id)) as [string | null, string, string, string];
    const [revision, value, lease, expiresAt] = fields;
    return revision ? { revision, value, lease, expiresAt: Number(expiresAt) } : undefined;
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

  async sweep(kind: RecordKind, now: number): Promise<void> {
    const index = this.#key(kind, 'index');
    for (let count = SWEEP_BATCH; count === SWEEP_BATCH;) {
      const ids = await this.#connection.run(() =>
        this.#client.zrangebyscore(index, '-inf', `(${now}`, 'LIMIT', 0, SWEEP_BATCH),
      );
      await Promise.all(ids.map((id) => this.#run(EXPIRE, kind, id, [now])));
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
