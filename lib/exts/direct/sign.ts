import type { Services } from '../../files/upload-context.js';
import type { Reply } from '../../http/replies.js';
import type { Lease } from '../../resumable/lease.js';
import { parseRecord, type UploadRecord } from '../../resumable/upload-record.js';
import type { DirectStore } from '../../storage/storage.js';
import { type DirectRequest, listUpload } from './direct-upload.js';
import { Parts } from './parts.js';

const FIRST_BATCH = 8;
const URL_LIFETIME_MS = { least: 5000, most: 15 * 60_000 };

/** Answers `type=signing`. The first one starts the upload. */
export async function sign(direct: DirectRequest): Promise<Reply> {
  const { request, action, upload } = direct;
  const expiresInMs = lifetimeFor(request.services.expireAfterMs);
  const listed = await listUpload(direct, 'writing');
  if (!listed) {
    await direct.endContest();
    if (!direct.record) throw direct.unknown();
    await upload.renew();
    const { partSize } = new Parts(action.size);
    return jsonReply({ partSize, missing: [], urls: {}, expiresInMs });
  }

  const { store, lease, validated, parts, missing, received } = listed;
  const changes = { ...validated.facts, offset: received };
  if (lease.record.layout) await lease.commit(changes, 'free');
  else await begin(request.services, store, lease, changes);

  const urls: Record<number, string> = {};
  for (const number of action.wanted ?? missing.slice(0, FIRST_BATCH)) {
    if (missing.includes(number))
      urls[number] = await store.signPart(lease.partial, number, parts.sizeOf(number), expiresInMs);
  }
  return jsonReply({ partSize: parts.partSize, missing, urls, expiresInMs });
}

async function begin(
  { state, storage }: Services,
  store: DirectStore,
  lease: Lease,
  facts: Partial<UploadRecord>,
) {
  const layout = await store.begin(lease.partial);
  try {
    await lease.commit({ ...facts, layout }, 'free');
  } catch (error) {
    // A cancel that came meanwhile found nothing to remove yet.
    const current = await state.read('upload', lease.record.id);
    if (current && parseRecord(current).dropped) await storage.partials.remove(lease.partial);
    throw error;
  }
}

/** Only a request to us puts off an upload's expiry, so a slow client must come back before it. */
function lifetimeFor(expireAfterMs: number): number {
  const half = Math.floor(expireAfterMs / 2);
  return Math.max(URL_LIFETIME_MS.least, Math.min(half, URL_LIFETIME_MS.most));
}

function jsonReply(content: object): Reply {
  const headers = { 'content-type': 'application/json', 'cache-control': 'no-store' };
  return { status: 200, headers, body: Buffer.from(JSON.stringify(content)) };
}
