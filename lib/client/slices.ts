const SLICE_BYTES = 1024 * 1024;

/** Reads a blob a little at a time. Every slice but the last is a multiple of 128 bytes. */
export async function* slicesOf(blob: Blob): AsyncGenerator<Uint8Array> {
  for (let start = 0; start < blob.size; start += SLICE_BYTES) {
    yield new Uint8Array(await blob.slice(start, start + SLICE_BYTES).arrayBuffer());
  }
}

export async function checksumOf(block: Blob): Promise<string> {
  const slots = new Uint8Array(128);
  for await (const bytes of slicesOf(block)) {
    for (let i = 0; i < bytes.length; i++) slots[i & 127]! += bytes[i]!;
  }
  return btoa(String.fromCharCode(...slots));
}
