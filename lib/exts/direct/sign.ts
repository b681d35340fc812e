import { UploadError } from '../../common/upload-error.js';
import type { Reply } from '../../http/replies.js';
import type { Lease } from '../../resumable/lease.js';
import { parseRecord, type UploadRecord } from '../../resumable/upload-record.js';
import type { DirectAction } from './action.js';
import { type DirectRequest, listUpload } from './direct-upload.js';
import { Parts } from './parts.js';

const FIRST_BATCH = 8;
const URL_LIFETIME_MS = { least: 5000, most: 15 * 60_000 };

/** Answers `type=signing`. The first one starts the upload. */
export async function sign(direct: DirectRequest, { wanted }: DirectAction): Promise<Reply> {
  const { request, upload, store } = direct;
  const expiresInMs = lifetimeFor(request.services.expireAfterMs);
  const listed = await listUpload(direct, 'writing');
  if (!listed) {
    if (!upload.record) throw notFound();
    await upload.renew();
    const { partSize } = new Parts(upload.record.size);
    return jsonReply({ partSize, missing: [], urls: {}, expiresInMs });
  }

  const { lease, validated, parts, missing, received } = listed;
  const changes = { ...validated.facts, offset: received };
  if (lease.record.layout) await lease.commit(changes, 'free');
  else await begin(direct, lease, changes);

  const urls: Record<number, string> = {};
  for (const number of wanted ?? missing.slice(0, FIRST_BATCH)) {
    if (missing.includes(number))
      urls[number] = await store.signPart(lease.partial, number, parts.sizeOf(number), expiresInMs);
  }
  return jsonReply({ partSize: parts.partSize, missing, urls, expiresInMs });
}

async function begin(
  { request, store }: DirectRequest,
  lease: Lease,
  facts: Partial<UploadRecord>,
) {
  const layout = await store.begin(lease.partial);
  try {
    await lease.commit({ ...facts, layout }, 'free');
  } catch (error) {
    // A cancel that came meanwhile found nothing to remove yet.
    const { state, storage } = request.services;
    const current = await state.read('upload', lease.record.id);
    if (current && parseRecord(current).dropped) await storage.partials.remove(lease.partial);
    throw error;
  }
}

export const notFound = () =>
  new UploadError('UPLOAD_NOT_FOUND', 'The upload is unknown or has expired. Start it again.');

/** Only a request to us puts off an upload's expiry, so a slow client must come back before it. */
function lifetimeFor(expireAfterMs: number): number {
  const half = Math.floor(expireAfterMs / 2);
  return Math.max(URL_LIFETIME_MS.least, Math.min(half, URL_LIFETIME_MS.most));
}

function jsonReply(content: object): Reply {
  const headers = { 'content-type': 'application/json', 'cache-control': 'no-store' };
  return { status: 200, headers, body: Buffer.from(JSON.stringify(content)) };
}
