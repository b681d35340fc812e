import { randomId } from '../common/ids.js';
import type { Delivery } from './delivery.js';
import { isCountedFor, QuotaShare } from './quota-share.js';
import type { CountedRecord, DeliveryContext } from './upload-context.js';
import { quotaOwnerOf } from './validation.js';

/**
 * Holds room, for as long as a request uses them, for tickets that count for nobody or for another
 * `quotaOwner`. Checking each alone would let several pass the quota together.
 */
export async function reserveForTickets(
  context: DeliveryContext,
  records: CountedRecord[],
): Promise<Delivery | undefined> {
  const { quota, quotaOwner } = context.rules;
  // A record of format 1 or 2 has no wire, and is held to no quota.
  const doubtful = records.filter(({ wire, passedQuota }) => wire && (quotaOwner ?? !passedQuota));
  if (!quota || doubtful.length === 0) return undefined;
  const owner = await quotaOwnerOf(context);
  const uncounted = doubtful.filter((record) => !isCountedFor(record, owner));
  if (uncounted.length === 0) return undefined;

  const share = await QuotaShare.open(context, randomId(), 'form');
  await share?.resize(uncounted.reduce((sum, { size }) => sum + size, 0));
  return share && { files: [], whenIdle: () => Promise.resolve(), release: () => share.release() };
}
