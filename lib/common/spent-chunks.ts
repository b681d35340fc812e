// A fresh buffer for each read costs more, in page faults and collections, than the read itself.
const spent = new WeakSet<Buffer>();

/** Tells a chunk's producer that nobody will look at it again, so its memory can be used anew. */
export const markSpent = (chunk: Buffer): void => void spent.add(chunk);

export const isSpent = (chunk: Buffer): boolean => spent.has(chunk);
