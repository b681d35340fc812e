import type { Cluster, Redis } from 'ioredis';
import { pollUntil } from '../../common/retry.js';
import type { UploadError } from '../../common/upload-error.js';
import { inTime, setUpWrongly, unavailable } from '../failures.js';

const TIMEOUT_MS = 2000;

const SET_UP_FAULTS: [symptom: RegExp, fault: string][] = [
  [/NOAUTH|WRONGPASS|invalid password|protected mode/, 'Redis refuses the user or password'],
  [/NOPERM|can't (run|access)/, 'the Redis user lacks a permission'],
  [/unknown command|scripting is disabled/i, 'Redis refuses scripts'],
  [/^(MOVED|CROSSSLOT)/, 'a Redis Cluster needs a Cluster client'],
  [/WRONGTYPE/, "other data uses Redis's key prefix"],
];

/** Runs a command within seconds or not at all, and tells an outage from a fault of set-up. */
export class RedisConnection {
  /** Why the client is not ready. It says so only in an event. */
  #refusal?: Error;

  constructor(private readonly client: Redis | Cluster) {
    client.on('error', (error: Error) => (this.#refusal = error));
    client.on('ready', () => (this.#refusal = undefined));
  }

  async run<T>(command: () => Promise<T>): Promise<T> {
    try {
      if (this.client.status !== 'ready') await this.#whenReady();
      return await inTime(command(), TIMEOUT_MS, 'Redis did not answer in time.');
    } catch (error) {
      throw explain(error as Error);
    }
  }

  /** Left alone, ioredis queues a command for as long as Redis is away, and runs it afterwards. */
  async #whenReady(): Promise<void> {
    const { client } = this;
    // A lazy client without an offline queue would refuse the command that connects it.
    if (client.status === 'wait') client.connect().catch(() => undefined);
    const isReady = () => Promise.resolve(client.status === 'ready');
    if (!(await pollUntil(isReady, { firstPauseMs: 25, totalMs: TIMEOUT_MS })))
      throw this.#refusal ?? new Error(`Redis is ${client.status}.`);
  }
}

function explain(cause: Error & { lastNodeError?: Error }): UploadError {
  const { message } = cause.lastNodeError ?? cause;
  const fault = SET_UP_FAULTS.find(([symptom]) => symptom.test(message))?.[1];
  return fault ? setUpWrongly(fault, cause) : unavailable(cause);
}
