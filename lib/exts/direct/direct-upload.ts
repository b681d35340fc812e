import { UploadError } from '../../common/upload-error.js';
import { describeBlockFile } from '../attach.js';
import { Block } from '../block.js';
import { Progress } from '../../files/progress.js';
import type { FormRequest } from '../../form/form-request.js';
import { acceptUpload } from '../../resumable/accept-upload.js';
import type { Mode } from '../../resumable/lease-terms.js';
import type { Lease } from '../../resumable/lease.js';
import type { Upload } from '../../resumable/upload.js';
import {
  dropIfRefused,
  validateUpload,
  type ValidationResult,
} from '../../resumable/validate-upload.js';
import type { DirectStore, StoredPart } from '../../storage/storage.js';
import { Parts } from './parts.js';

/** A `signing` or `completing` request that has been read to its end. */
export interface DirectRequest {
  request: FormRequest;
  /** Names the file, and has no bytes. */
  block: Block;
  upload: Upload;
  store: DirectStore;
}

/** An upload that has passed the rules, under this request's lease, as the bucket lists it. */
export interface ListedUpload {
  lease: Lease;
  validated: ValidationResult;
  parts: Parts;
  stored: StoredPart[] | 'joined';
  missing: number[];
  /** The bytes of the parts that are not missing. */
  received: number;
}

export async function readEmptyBlock(request: FormRequest, size: number): Promise<Block> {
  const block = await Block.open(request, 0, size);
  if (await block.part.body.hasMore())
    throw new UploadError('BLOCK_INVALID', 'The bytes of a direct upload go to the bucket.');
  await block.peek();
  return block;
}

/** Gives `undefined` if the upload has finished or is gone, which `upload.record` then shows. */
export async function listUpload(
  { request, block, upload, store }: DirectRequest,
  mode: Mode,
): Promise<ListedUpload | undefined> {
  const { record } = upload;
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
  return { lease, validated, parts, stored, missing, received };
}
