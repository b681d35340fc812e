import type { Readable } from 'node:stream';

/** By its methods: packages bring copies of Node's stream classes. */
export function isNodeStream(source: unknown): source is Readable {
  const { on, destroy } = (source ?? {}) as Partial<Readable>;
  return typeof on === 'function' && typeof destroy === 'function';
}
