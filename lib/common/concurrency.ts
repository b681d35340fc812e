const PARALLEL_CALLS = 8;

/** Runs at most `width` tasks at a time, in the order that they came. */
export class Semaphore {
  #running = 0;
  readonly #waiting: (() => void)[] = [];

  constructor(private readonly width: number) {}

  get isBusy(): boolean {
    return this.#running > 0;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#running < this.width) this.#running++;
    else await new Promise<void>((enter) => this.#waiting.push(enter));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}

/** Like `Promise.all`, but nothing is still running when it fails. */
export async function finishAll(tasks: Promise<unknown>[]): Promise<void> {
  // Most requests have one file, and the two calls below cost a dozen promises.
  if (tasks.length <= 1) return void (await tasks[0]);
  await Promise.allSettled(tasks);
  await Promise.all(tasks);
}

/** Works through all the items, a few at a time, also after one has failed. */
export function finishEach<T>(
  items: readonly T[],
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const semaphore = new Semaphore(PARALLEL_CALLS);
  return finishAll(items.map((item) => semaphore.run(() => work(item))));
}

/** Works through the items a few at a time, and begins no more after a failure. */
export async function inParallel<T>(
  items: readonly T[],
  work: (item: T, index: number) => Promise<unknown>,
): Promise<void> {
  const queue = items.entries();
  let hasFailed = false;
  const worker = async () => {
    for (const [index, item] of queue) {
      if (hasFailed) return;
      await work(item, index).catch((error) => {
        hasFailed = true;
        throw error;
      });
    }
  };
  await finishAll(Array.from({ length: Math.min(PARALLEL_CALLS, items.length) }, worker));
}

/** A promise and the function that fulfils it, as `Promise.withResolvers` gives from Node 22 on. */
export function deferred<T = void>(): { promise: Promise<T>; resolve: (value: T) => void } {
  let resolve!: (value: T) => void;
  const promise = new Promise<T>((fulfil) => (resolve = fulfil));
  return { promise, resolve };
}
