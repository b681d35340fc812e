const MiB = 1024 * 1024;

/** A browser opens six connections to a host. Over HTTP/2 one carries many requests. */
const MOST_FILES = { usual: 6, multiplexed: 64 };
/** The bytes under way at which no further file starts: within the first six files, and past them. */
const MOST_BYTES = { usual: 20 * MiB, multiplexed: 4 * MiB };
/** No file counts for more, so two large ones run at once: each fills the pauses of the other. */
const LARGE_FILE = 8 * MiB;

/** Decides how many files are sent at a time. Only `'auto'` adapts. */
export class Slots {
  /** Halved by a throttler, and grows back slowly. */
  #unthrottled = Infinity;
  /** What the server's `openUploads` was found to leave us. */
  #open = Infinity;

  constructor(
    private readonly concurrency: number | 'auto',
    private readonly url: string,
  ) {}

  get isAuto(): boolean {
    return this.concurrency === 'auto';
  }

  get count(): number {
    if (this.concurrency !== 'auto') return this.concurrency;
    const most = isMultiplexed(this.url) ? MOST_FILES.multiplexed : MOST_FILES.usual;
    return Math.min(most, Math.floor(this.#unthrottled), this.#open);
  }

  /** Whether the line has room for a file beside those of the sizes `running`. */
  hasRoom(size: number, running: number[]): boolean {
    if (!this.isAuto) return true;
    const load = [size, ...running].reduce((sum, each) => sum + Math.min(each, LARGE_FILE), 0);
    return load <= (running.length < MOST_FILES.usual ? MOST_BYTES.usual : MOST_BYTES.multiplexed);
  }

  noteDone(): void {
    this.#unthrottled += 1 / this.#unthrottled;
  }

  noteThrottled(running: number): void {
    this.#unthrottled = Math.max(1, Math.min(this.#unthrottled, running) / 2);
  }

  noteTooMany(othersRunning: number): void {
    this.#open = Math.max(1, Math.min(this.#open, othersRunning));
  }

  /** Other tabs' uploads may have been in the way, so the next batch finds the limit anew. */
  noteIdle(): void {
    this.#open = Infinity;
  }
}

const multiplexedOrigins = new Set<string>();
let observer: PerformanceObserver | undefined;

/** Whether the browser has reached this URL's origin by HTTP/2 or HTTP/3. */
function isMultiplexed(url: string): boolean {
  if (typeof location !== 'object' || !url.startsWith('https:')) return false;
  if (!observer && typeof PerformanceObserver === 'function') {
    // An observer, since the browser's own list stops at 250 entries.
    observer = new PerformanceObserver((list) => noteProtocols(list.getEntries()));
    observer.observe({ type: 'resource' });
    noteProtocols(performance.getEntries());
  }
  noteProtocols(observer?.takeRecords() ?? []);
  return multiplexedOrigins.has(originOf(url));
}

function noteProtocols(entries: PerformanceEntry[]): void {
  for (const { name, nextHopProtocol } of entries as PerformanceResourceTiming[]) {
    if (/^h[23]/.test(nextHopProtocol)) multiplexedOrigins.add(originOf(name));
    else if (nextHopProtocol) multiplexedOrigins.delete(originOf(name));
  }
}

const originOf = (url: string) => url.split('/', 3).join('/');
