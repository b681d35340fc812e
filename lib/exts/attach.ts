import { lookup } from 'mime-types';
import { cleanFileName } from '../common/file-names.js';
import { checkSize } from '../files/validation.js';
import { HeadCheck, isContentRefusal } from '../files/validate-content.js';
import { Progress } from '../files/progress.js';
import { describeFile } from '../form/describe-file.js';
import type { FormRequest } from '../form/form-request.js';
import type { Reply } from '../http/replies.js';
import type { Advance, Lease } from '../resumable/lease.js';
import { acceptUpload } from '../resumable/accept-upload.js';
import { OPEN_STATES } from '../resumable/upload-state.js';
import {
  validateUpload,
  type FileToValidate,
  type ValidationResult,
} from '../resumable/validate-upload.js';
import { Block } from './block.js';
import { decide, type Step } from './decide.js';
import { ExtsDelivery } from './exts-delivery.js';
import type { ExtsRequest } from './exts-request.js';

/** Answers `type=attaching`, or gives the whole file for the handler. */
export async function attach(exts: ExtsRequest): Promise<Reply | ExtsDelivery> {
  const { request, action, upload } = exts;
  const block = await Block.open(exts);
  const candidate = describeBlockFile(request, block, {
    id: exts.record?.id ?? '',
    size: action.size,
  });
  let validated: ValidationResult | undefined;

  let step = await skipNeedlessBytes(exts, block, candidate);
  while (step === 'append' || step === 'finish') {
    validated ??= await acceptUpload(
      request,
      upload,
      { wire: 'exts', name: candidate.file.originalName },
      () => validateUpload(request, candidate, exts.record?.admitted),
    );
    const lease = await (step === 'append'
      ? upload.tryLease('writing', { isQuickCheck: true })
      : upload.tryLease('finishing'));
    if (lease) return store(exts, lease, block, validated);
    // Another request has changed the upload since we looked, so look again.
    step = await skipNeedlessBytes(exts, block, candidate);
  }

  if (step === 'refuse') return refuseLast(exts, block);
  if (step === 'replay') return exts.replay();
  if (exts.record) await upload.renew();
  return exts.positionReply();
}

/** Reads past the bytes that are held already or have no place, and gives the step after them. */
async function skipNeedlessBytes(
  exts: ExtsRequest,
  block: Block,
  { file }: FileToValidate,
): Promise<Step> {
  await block.peek();
  // X5 keeps one key for a name, size and date, which files in two folders can share.
  if ((exts.record?.folder ?? file.folder) !== file.folder)
    await exts.upload.drop('cancelled', [...OPEN_STATES, 'finished']);

  const { request, action, record } = exts;
  const step = decide(block, record);
  if (step === 'ignore') {
    checkSize(request, { name: file.originalName, field: file.fieldName }, action.size);
    await block.skipTo(Infinity);
  } else if (step === 'repeat') {
    await block.skipTo(record?.offset ?? 0);
  }
  // The fields after the bytes may have shown that a receipt is another request's.
  return decide(block, exts.record);
}

/** Appends the rest of the block. After the last one, the lease goes on with the delivery. */
async function store(exts: ExtsRequest, lease: Lease, block: Block, validated: ValidationResult) {
  const { request, action } = exts;
  const progress = new Progress(request);
  if (block.rest === 'bytes') {
    const { file, name } = validated;
    const head =
      block.position === 0 ? HeadCheck.for(request, { name, field: file.fieldName }) : undefined;
    const onBatch = () => progress.throttled(file, block.position, action.size);
    const advance = (): Advance => ({
      offset: block.position,
      ...validated.facts,
      mode: block.rest === 'last' ? 'finishing' : 'free',
    });
    await lease.append(block.bytes(onBatch, head), advance).catch(async (error) => {
      if (isContentRefusal(error)) await lease.drop({ status: 415, error });
      throw error;
    });
  }
  progress.now(validated.file, block.position, action.size);
  if (block.rest === 'middle') return exts.positionReply();

  const location = await lease.assemble(validated.facts);
  return new ExtsDelivery(exts, lease, location).offer(validated, block.pairs());
}

export function describeBlockFile(
  request: FormRequest,
  { part }: Block,
  { id, size }: { id: string; size: number },
): FileToValidate {
  const file = describeFile(request, part, id);
  const isUntyped = file.mimetype === 'application/octet-stream';
  const mimetype = (isUntyped && lookup(file.extension)) || file.mimetype;
  const name = cleanFileName(part.fileName);
  return { file: { ...file, mimetype, size }, name, part };
}

async function refuseLast(exts: ExtsRequest, block: Block): Promise<never> {
  if (exts.record && block.position <= exts.record.offset) throw block.tooShort();
  await exts.contestReceipt();
  throw exts.unknown();
}
