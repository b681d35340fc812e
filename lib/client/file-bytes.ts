import { UploadFailure } from './failure.js';
import type { Item } from './options.js';

const SLICE_BYTES = 256 * 1024;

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

/**
 * A browser reports a file that it cannot read as a failed connection, or as an empty file. Only
 * reading tells, and a slice with no bytes reads nothing.
 */
export async function checkReadable({ file, name }: Item): Promise<void> {
  try {
    await (file.size === 0 ? file : file.slice(0, 1)).arrayBuffer();
  } catch {
    const cause = 'It is a folder, or was changed, moved or deleted after it was chosen.';
    throw new UploadFailure(`"${name}" cannot be read. ${cause}`, 0, false, 'FILE_UNREADABLE');
  }
}
