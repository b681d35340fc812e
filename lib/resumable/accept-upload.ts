import { randomId } from '../common/ids.js';
import { checkQuotaLate, QuotaShare } from '../files/quota-share.js';
import type { UploadContext } from '../files/upload-context.js';
import { ownerOf } from '../files/validation.js';
import { TRAITS, type Wire } from '../files/wires.js';
import { noteEnd, noteStart, subjectOf } from './lifecycle.js';
import { blankRecord, statedSizeOf, type UploadRecord } from './upload-record.js';
import type { Upload } from './upload.js';
import { dropIfRefused } from './validate-upload.js';

export interface Arrival {
  wire: Exclude<Wire, 'form'>;
  name?: string;
  /** A piece of another upload is no file, and gives no events. */
  isPiece?: boolean;
  /** Its bytes are counted already, under other ids. */
  isJoined?: boolean;
}

/**
 * Runs `validate` for a request that is about to store bytes, and removes an upload that it
 * refuses. A new upload is also held to the bounds, and starts when its first lease stores it.
 */
export async function acceptUpload<T>(
  context: UploadContext,
  upload: Upload,
  arrival: Arrival,
  validate: () => Promise<T>,
): Promise<T> {
  const { services, exchange } = context;
  const { canChangeRoute, isNamedAhead } = TRAITS[arrival.wire];
  const record = upload.unstoredRecord;
  if (record) Object.assign(record, await describe(context, arrival));
  services.events.follow(exchange, upload.record && subjectOf(upload.record));
  if (!record) {
    return dropIfRefused(context, upload, async () => {
      if (upload.record && canChangeRoute) await checkQuotaLate(context, upload.record);
      return validate();
    });
  }

  try {
    const result = await validate();
    await services.storage.checkFreeSpace?.();
    const share = await QuotaShare.open(context, record.id, 'upload');
    if (!arrival.isJoined) await share?.resize(statedSizeOf(record) ?? 0, arrival.name);
    share?.noteIn(record);
    if (context.rules.quota) record.passedQuota = true;
    return result;
  } catch (error) {
    // The key can come again, and must not start a second time under the same id.
    if ((await noteRefusal(context, record, error)) && isNamedAhead) await upload.cancel();
    throw error;
  }
}

/** As `acceptUpload`, for a request that only announces a file. It stores and reserves nothing. */
export async function acceptAnnouncement(
  context: UploadContext,
  arrival: Arrival & { size: number },
  validate: () => void,
): Promise<void> {
  const record = blankRecord(randomId(), arrival.size);
  try {
    validate();
    await context.services.storage.checkFreeSpace?.();
    await (await QuotaShare.open(context, record.id, 'upload'))?.check(record.size, arrival.name);
  } catch (error) {
    await noteRefusal(context, { ...record, ...(await describe(context, arrival)) }, error);
    throw error;
  }
}

async function describe(context: UploadContext, { wire, name, isPiece }: Arrival) {
  const givesEvents = context.services.events.hasListener && !isPiece;
  return {
    wire,
    owner: (await ownerOf(context)) || undefined,
    originalName: name,
    startedAt: givesEvents ? Date.now() : undefined,
  };
}

/** A file that is refused before it is stored starts and ends at once. Says whether that was told. */
async function noteRefusal({ services }: UploadContext, record: UploadRecord, error: unknown) {
  const status = services.statusOf(error);
  if (status >= 500 || !record.startedAt) return false;
  noteStart(services, record);
  await noteEnd(services, record, { status, error });
  return true;
}
