/** Remembers the last `capacity` values that were set, each for `lifetimeMs`. */
export class RecentMap<T> {
  readonly #entries = new Map<string, { value: T; setAt: number }>();

  constructor(
    private readonly capacity: number,
    private readonly lifetimeMs = Infinity,
  ) {}

  get(key: string): T | undefined {
    const entry = this.#entries.get(key);
    return entry && performance.now() - entry.setAt < this.lifetimeMs ? entry.value : undefined;
  }

  set(key: string, value: T): T {
    this.#entries.delete(key);
    this.#entries.set(key, { value, setAt: performance.now() });
    if (this.#entries.size > this.capacity)
      this.delete(this.#entries.keys().next().value as string);
    return value;
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }
}
