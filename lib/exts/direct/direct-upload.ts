import { UploadError } from '../../common/upload-error.js';
import { Progress } from '../../files/progress.js';
import type { UploadContext } from '../../files/upload-context.js';
import { acceptUpload } from '../../resumable/accept-upload.js';
import type { Mode } from '../../resumable/upload-state.js';
import { dropIfRefused, validateUpload } from '../../resumable/validate-upload.js';
import type { DirectStore } from '../../storage/storage.js';
import type { DirectAction } from '../action.js';
import { describeBlockFile } from '../attach.js';
import { Block } from '../block.js';
import type { ExtsRequest } from '../exts-request.js';
import { Parts } from './parts.js';

export type DirectRequest = ExtsRequest<DirectAction>;

/** We cannot check a checksum of bytes that we never see. */
export function directStoreFor({ rules, services }: UploadContext): DirectStore | undefined {
  return rules.direct && !rules.requireChecksum ? services.storage.direct : undefined;
}

/**
 * Reads the request, applies the rules, takes the lease, and asks the bucket for the upload's parts.
 * Gives `undefined` if the upload has finished or is gone, which `direct.record` then shows.
 */
export async function listUpload(direct: DirectRequest, mode: Mode) {
  const { request, upload } = direct;
  const block = await readEmptyBlock(direct);
  const store = directStoreFor(request);
  if (!store) throw direct.unknown();
  const { record } = direct;
  if (!record || record.receipt) return undefined;

  const described = describeBlockFile(request, block, record);
  const arrival = { wire: 'direct' as const, name: described.file.originalName };
  const validated = await acceptUpload(request, upload, arrival, () =>
    validateUpload(request, described, record.admitted),
  );
  const lease = await upload.takeLease(mode, { isQuickCheck: true });
  if (!lease) return undefined;

  const stored = lease.record.layout ? await store.list(lease.partial) : [];
  if (stored === 'lost') return void (await lease.drop());
  const parts = new Parts(record.size);
  if (stored !== 'joined')
    await dropIfRefused(request, upload, () => parts.refuseOversized(stored));
  const missing = stored === 'joined' ? [] : parts.missingFrom(stored);
  const received = missing.reduce((rest, number) => rest - parts.sizeOf(number), record.size);
  new Progress(request).now(validated.file, received, record.size);
  return { block, store, lease, validated, parts, stored, missing, received };
}

/** The block names the file, and has no bytes. */
async function readEmptyBlock(direct: DirectRequest): Promise<Block> {
  const block = await Block.open(direct);
  if (await block.part.body.hasMore())
    throw new UploadError('BLOCK_INVALID', 'The bytes of a direct upload go to the bucket.');
  await block.peek();
  direct.isLast = direct.action.type === 'completing';
  return block;
}
