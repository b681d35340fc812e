import type { Attempt, Control } from './control.js';
import { UploadFailure } from './failure.js';
import { Form } from './form.js';
import { KeptKey } from './kept-key.js';
import type { ClientOptions, Item } from './options.js';
import { checksumOf } from './slices.js';
import { post } from './transport.js';

const DEFAULT_BLOCK_SIZE = 10 * 1024 * 1024;
const MAX_REPLIES_WITHOUT_PROGRESS = 6;

/** EXTS: one file, in blocks. After any interruption it starts again at preparing. */
export async function sendBlocks(
  item: Item,
  options: ClientOptions,
  control: Control,
): Promise<string> {
  const { blockSize = DEFAULT_BLOCK_SIZE } = options;
  const total = item.file.size;
  const key = new KeptKey(item, options);
  const report = (bytes: number) => options.onProgress?.({ index: item.index, bytes, total });
  let furthest = 0;
  let hasConflicted = false;
  /** A failure of the last block, and how much the server must still hold for a retry to be safe. */
  let doubt: { failure: UploadFailure; held: number } | undefined;

  function formFor(type: string): Form {
    const name = item.name.replace(/[\r\n]/g, ' ');
    const lines = {
      type,
      key: key.value,
      name,
      local: `/dx5fakepath/${name}`,
      size: total,
      modified: item.modified ?? 0,
    };
    const action = Object.entries(lines).map((line) => line.join('='));
    return new Form().field('DEXT_EXTENSION_ACTION', action.join('\r\n'));
  }

  function readPosition(reply: string): number {
    const [, next, size] = /^key=([\w-]+);size=(\d+)$/.exec(reply) ?? [];
    if (!next || Number(size) > total)
      throw new UploadFailure("The server's reply is not an EXTS position.", 200);
    key.value = next;
    report(Number(size));
    return Number(size);
  }

  async function sendBlock(offset: number, signal: AbortSignal): Promise<string> {
    const block = item.file.slice(offset, offset + blockSize);
    const form = formFor('attaching').describe(item);
    form.field('DEXT_CHECKSUM_HASH', options.checksum ? await checksumOf(block) : '');
    const start = form.file(item.name, block, 'application/octet-stream');
    if (offset + blockSize >= total) form.field('DEXTUploadX5_MetaData', item.metadata);
    const onSent = (sent: number) =>
      report(offset + Math.max(0, Math.min(sent - start, block.size)));
    return post(form, options, signal, onSent).catch((error: unknown) => {
      if (error instanceof UploadFailure && error.status >= 500 && offset + blockSize >= total) {
        doubt = { failure: error, held: error.status === 500 ? total : offset };
      }
      // The upload was taken over or has expired, and preparing sorts both out. Only once, because
      // a handler's own 409 costs the whole file each time.
      if (!(error instanceof UploadFailure && error.status === 409) || hasConflicted) throw error;
      hasConflicted = true;
      throw new UploadFailure(error.message, error.status, true);
    });
  }

  async function transfer(attempt: Attempt): Promise<string> {
    let offset = readPosition(await post(formFor('preparing'), options, attempt.signal, () => {}));
    // The bytes are gone, so the handler may have saved them before it failed.
    if (doubt && offset < doubt.held)
      throw new UploadFailure(doubt.failure.message, doubt.failure.status);
    for (let stalls = 0; stalls < MAX_REPLIES_WITHOUT_PROGRESS;) {
      const start = offset;
      const reply = await sendBlock(start, attempt.signal);
      if (start + blockSize >= total) return reply;
      offset = readPosition(reply);
      if (offset <= start) stalls++;
      if (offset <= furthest) continue;
      [furthest, stalls] = [offset, 0];
      attempt.advance();
    }
    throw new UploadFailure('The server takes no more of the file.', 200);
  }

  try {
    const reply = await control.run(transfer);
    key.value = '';
    return reply;
  } finally {
    if (control.isCancelled) key.value = '';
  }
}
