import { lookup } from 'mime-types';
import { cleanFileName } from '../common/file-names.js';
import { digestId } from '../common/ids.js';
import type { Reply } from '../http/replies.js';
import { hasCode, UploadError } from '../common/upload-error.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import { describeFile } from '../form/describe-file.js';
import { checkCount, checkSize, judgeName, passesFileFilter } from '../files/admission.js';
import { Progress } from '../files/progress.js';
import { Block } from './block.js';
import { decide } from './decide.js';
import type { ExtsRequest } from './exts-request.js';
import { ExtsDelivery, factsOf, type Verdict } from './exts-delivery.js';
import type { Lease } from '../resumable/lease.js';
import { fromReceipt } from '../resumable/upload-record.js';

/** Answers `type=attaching`, or gives the whole file for the handler. */
export async function attach(exts: ExtsRequest): Promise<Reply | ExtsDelivery> {
  const { request, action, key } = exts;
  const block = await Block.open(request, key?.offset ?? 0, action.size);
  const file = describeBlockFile(exts, block);
  const progress = new Progress(request);
  let verdict: Verdict | undefined;

  for (;;) {
    await block.peek();
    // X5 keeps one key for a name, size and date, which files in two folders can share.
    if ((exts.record?.folder ?? file.folder) !== file.folder) await exts.retire();
    const { record, lease } = exts;
    const step = decide(block, record);
    if (step === 'acknowledge' || step === 'restart') return exts.positionReply();
    if (step === 'refuse') throw refusalOfLast(exts, block);
    if (step === 'replay' && record?.receipt) return fromReceipt(record.receipt);

    if (step === 'ignore') {
      checkSize(request, { name: file.originalName, field: file.fieldName }, action.size);
      await block.skipTo(Infinity);
    } else if (step === 'repeat') {
      await block.skipTo(record?.offset ?? 0);
    } else if (!verdict) {
      verdict = await admit(exts, block, file);
    } else if (!lease) {
      await exts.acquire(step === 'finish' ? 'finishing' : 'writing');
    } else if (step === 'append') {
      await append(exts, lease, block, verdict, () =>
        progress.throttled(file, block.position, action.size),
      );
      if (block.rest === 'middle') progress.now(file, block.position, action.size);
    } else {
      progress.now(file, action.size, action.size);
      return ExtsDelivery.open(exts, lease, verdict, block.metadata ?? '');
    }
  }
}

function describeBlockFile({ request, action }: ExtsRequest, { part }: Block): IncomingFile {
  const file = describeFile(request, part);
  const isUntyped = file.mimetype === 'application/octet-stream';
  const mimetype = (isUntyped && lookup(file.extension)) || file.mimetype;
  return { ...file, mimetype, size: action.size };
}

/** Applies this route's rules to the true name. A 4xx also removes what was stored before. */
async function admit(exts: ExtsRequest, { part }: Block, file: IncomingFile): Promise<Verdict> {
  const { request, action } = exts;
  const { exchange, rules } = request;
  const name = cleanFileName(part.fileName);
  const known = { name, field: file.fieldName };
  // A key works on any route, so one route's consent must not stand in for another's.
  const admitted = digestId(JSON.stringify([exchange.url, file.folder, file.originalName]));
  try {
    checkCount(request, known, 1);
    checkSize(request, known, action.size);
    const isLeftOut = !(await passesFileFilter(request, file, part));
    const refusal = isLeftOut ? undefined : judgeName(request, known);
    // Also for a file that the handler will not get: its blocks are stored until the last one.
    if (exts.record?.admitted !== admitted) await rules.beforeUpload?.(file, exchange.appRequest);
    return { file, name, admitted, refusal, isLeftOut };
  } catch (error) {
    if (request.services.statusOf(error) < 500) await exts.drop();
    throw error;
  }
}

async function append(
  { request }: ExtsRequest,
  lease: Lease,
  block: Block,
  verdict: Verdict,
  onBatch: () => void,
): Promise<void> {
  const layout = await request.services.storage.partials.append(lease.upload, block.bytes(onBatch));
  const changes = { offset: block.position, layout, ...factsOf(verdict) };
  try {
    await lease.commit(changes, block.rest === 'last' ? 'finishing' : 'free');
  } catch (error) {
    if (hasCode(error, 'UPLOAD_SUPERSEDED')) await lease.abandon(layout);
    throw error;
  }
}

function refusalOfLast({ record }: ExtsRequest, block: Block): UploadError {
  if (record && block.position <= record.offset) return block.tooShort();
  const message = 'The upload is unknown, has expired or has lost its place. Start it again.';
  return new UploadError('UPLOAD_UNKNOWN', message);
}
