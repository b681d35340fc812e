import { finishAll, Semaphore } from '../common/concurrency.js';
import { randomId } from '../common/ids.js';
import { refusal } from '../common/refusals.js';
import { ownerOf } from '../files/validation.js';
import type { DeliveryContext, FileContext, FileNotes, Ticket } from '../files/upload-context.js';
import type { ListedTicket } from '../files/listed-tickets.js';
import { reserveForTickets } from '../files/quota-of-tickets.js';
import { CHANGES_AT_ONCE } from '../files/temp-file.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { TempSource } from '../storage/storage.js';
import { type Lease, superseded } from './lease.js';
import { TicketDelivery, ticketDetailsOf } from './ticket-delivery.js';
import type { UploadRepository } from './upload-repository.js';
import { blankRecord, type UploadRecord } from './upload-record.js';
import { NO_REQUEST, Upload } from './upload.js';

interface Claim {
  ticket: ListedTicket;
  /** Among all the tickets of the request. */
  place: number;
  id: string;
  upload: Upload;
}

/**
 * A staged file is a complete upload, and its ticket is that upload's key. So a ticket is fenced,
 * taken over from a dead process and swept as any upload is.
 */
export class Tickets {
  constructor(private readonly repository: UploadRepository) {}

  async issue(
    context: FileContext,
    file: ReceivedFile,
    source: TempSource,
    { passedHooks, share }: FileNotes,
  ): Promise<Ticket> {
    const { size } = file;
    const id = randomId();
    const owner = await ownerOf(context);
    const text = await this.repository.keyring.seal('ticket', owner, {
      id,
      size,
      offset: size,
    });
    await share?.handOver(file, id);
    const record: UploadRecord = {
      ...blankRecord(id, size),
      wire: 'ticket',
      owner: owner || undefined,
      passedQuota: context.rules.quota && true,
    };
    share?.noteIn(record);
    // The record comes first: it keeps the sweep from a link that is as old as its source.
    const upload = await Upload.open(this.repository, NO_REQUEST, id, record);
    const lease = await upload.takeLease('writing');
    if (!lease) throw superseded();
    try {
      const layout = await this.repository.services.storage.partials.adopt(lease.partial, source);
      await lease.commit(
        { offset: size, layout, details: ticketDetailsOf(file), passedHooks },
        'free',
      );
    } catch (error) {
      // What cannot be removed now is swept later.
      await lease.drop().catch(() => lease.release());
      throw error;
    }
    return { text, revoke: async () => void (await Upload.cancel(this.repository, id)) };
  }

  /** Takes all the tickets for one request, or none, and the room that they need in its quota. */
  async claim(context: DeliveryContext, tickets: ListedTicket[]) {
    const claims = await this.#find(context, tickets);
    const held = claims.filter(({ upload }) => upload.isFinishing);
    const free = claims.filter(({ upload }) => !upload.isFinishing);
    const deliveries: TicketDelivery[] = [];
    const semaphore = new Semaphore(CHANGES_AT_ONCE);
    const take = async (claim: Claim) => {
      const lease = await this.#lease(claim);
      deliveries[claim.place] = await TicketDelivery.open(context, lease, claim.ticket, semaphore);
    };
    try {
      // Their holder may be dead, and is waited out once for all of them.
      await finishAll(held.map(take));
      // All requests go in one order, so whoever gets the first shared ticket gets the rest too.
      for (const claim of free.sort((a, b) => (a.id < b.id ? -1 : 1))) await take(claim);
      const records = claims.flatMap(({ upload }) => upload.record ?? []);
      return { claimed: deliveries, room: await reserveForTickets(context, records) };
    } catch (error) {
      await finishAll(claims.map(({ upload }) => upload.release()));
      throw error;
    }
  }

  /** Refuses the first ticket that is no good, before any is taken. */
  async #find(context: DeliveryContext, tickets: ListedTicket[]): Promise<Claim[]> {
    const owner = await ownerOf(context);
    const requester = { ...NO_REQUEST, hasLeft: () => context.exchange.hasClientLeft };
    const claims: Claim[] = [];
    for (const [place, ticket] of tickets.entries()) {
      const key = await this.repository.keyring.open('ticket', owner, ticket.text);
      const upload = await Upload.open(this.repository, requester, key?.id);
      if (!key || !upload.record) throw refuse('TICKET_UNKNOWN', ticket);
      claims.push({ ticket, place, id: key.id, upload });
    }
    return claims;
  }

  /** Unlike a retry of an upload, it does not wait for a handler that shows signs of life. */
  async #lease({ ticket, id, upload }: Claim): Promise<Lease> {
    let isInUse = upload.isFinishing && this.repository.isHeldHere(id);
    while (upload.record && !isInUse) {
      const lease = await upload.tryLease('finishing');
      if (lease) return lease;
      isInUse = upload.isFinishing;
    }
    throw refuse(upload.record ? 'TICKET_IN_USE' : 'TICKET_UNKNOWN', ticket);
  }
}

function refuse(code: 'TICKET_UNKNOWN' | 'TICKET_IN_USE', { field, index }: ListedTicket) {
  return refusal(code, { field, index });
}
