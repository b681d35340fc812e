import { BlockSizes } from './block-sizes.js';

/** Servers are upgraded and proxies are mended, so nothing is remembered for good. */
const REMEMBERED_MS = 10 * 60_000;

/** What the page has learned about one upload URL. All uploads to it share this. */
export interface UrlFacts {
  learnedAt: number;
  /** A server of 0.4 or later has answered. */
  hasNewServer?: boolean;
  /** A server that does not mark its replies has answered. In a rolling upgrade, both are true. */
  hasOlderServer?: boolean;
  blockSizes: BlockSizes;
}

const known = new Map<string, UrlFacts>();

export function factsOf(url: string): UrlFacts {
  for (const [path, { learnedAt }] of known) {
    if (Date.now() - learnedAt < REMEMBERED_MS) break;
    known.delete(path);
  }
  const path = url.split('?')[0]!;
  if (!known.has(path)) known.set(path, { learnedAt: Date.now(), blockSizes: new BlockSizes() });
  return known.get(path)!;
}
