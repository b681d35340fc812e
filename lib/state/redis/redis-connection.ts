import { setTimeout as sleep } from 'node:timers/promises';
import type { Cluster, Redis } from 'ioredis';
import { UploadError } from '../../common/upload-error.js';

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
    let timer: NodeJS.Timeout | undefined;
    try {
      await this.#whenReady();
      const timeout = new Promise<never>((_, reject) => {
        // After a pause of this process, an answer that has already come is read first.
        const giveUp = () => setImmediate(reject, new Error('Redis did not answer in time.'));
        timer = setTimeout(giveUp, TIMEOUT_MS);
      });
      return await Promise.race([command(), timeout]);
    } catch (error) {
      throw explain(error as Error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Left alone, ioredis queues a command for as long as Redis is away, and runs it afterwards. */
  async #whenReady(): Promise<void> {
    const { client } = this;
    // A lazy client without an offline queue would refuse the command that connects it.
    if (client.status === 'wait') client.connect().catch(() => undefined);
    for (const deadline = performance.now() + TIMEOUT_MS; client.status !== 'ready';) {
      if (performance.now() > deadline)
        throw this.#refusal ?? new Error(`Redis is ${client.status}.`);
      await sleep(25);
    }
  }
}

function explain(cause: Error & { lastNodeError?: Error }): UploadError {
  const { message } = cause.lastNodeError ?? cause;
  const fault = SET_UP_FAULTS.find(([symptom]) => symptom.test(message))?.[1];
  return fault
    ? new UploadError('MISCONFIGURED', `The state store is set up wrongly: ${fault}.`, cause)
    : new UploadError('STORAGE_UNAVAILABLE', 'The state store is unavailable. Try again.', cause);
}
