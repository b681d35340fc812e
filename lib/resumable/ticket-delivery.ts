import type { Semaphore } from '../common/concurrency.js';
import { cleanFileName } from '../common/file-names.js';
import { refusal } from '../common/refusals.js';
import type { ListedTicket } from '../files/listed-tickets.js';
import { checkQuotaLate } from '../files/quota-share.js';
import type { DeliveryContext } from '../files/upload-context.js';
import { validateContent } from '../files/validate-content.js';
import { isTakeover, type Outcome } from '../http/request-outcome.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { Lease } from './lease.js';
import { type Fate, LeasedDelivery } from './leased-delivery.js';
import { validateUpload } from './validate-upload.js';

/** What a ticket's record keeps of its file. The field is that of the request that uses it. */
type TicketDetails = Omit<ReceivedFile, 'id' | 'size' | 'fieldName'>;

export function ticketDetailsOf(file: ReceivedFile): TicketDetails {
  const { originalName, extension, mimetype, controlId, uniqueId, folder, metadata, exif } = file;
  return { originalName, extension, mimetype, controlId, uniqueId, folder, metadata, exif };
}

/** A staged file on its way through the handler, whose success uses the ticket up. */
export class TicketDelivery extends LeasedDelivery {
  #usingUp?: Promise<void>;

  private constructor(
    context: DeliveryContext,
    lease: Lease,
    readonly ticket: ListedTicket,
    location: string,
    semaphore: Semaphore,
  ) {
    const { storage } = context.services;
    super(context, lease, location, {
      guard: (change) => semaphore.run(() => lease.whileHeld(change)),
      // `discard` leaves a ticket's bytes where they are, for the request may still fail.
      storage: { read: (...args) => storage.read(...args), removeTemp: () => Promise.resolve() },
      onCommit: () => this.#useUp(),
    });
  }

  /** `semaphore` is shared by the tickets of one request. */
  static async open(
    context: DeliveryContext,
    lease: Lease,
    ticket: ListedTicket,
    semaphore: Semaphore,
  ) {
    return new TicketDelivery(context, lease, ticket, await lease.assemble(), semaphore);
  }

  /** Applies this route's rules, and puts the file among `files` unless they leave it out. */
  async offer(): Promise<void> {
    const { context, lease, ticket } = this;
    const { metadata, exif, ...known } = lease.record.details as TicketDetails;
    const file = {
      ...known,
      id: lease.record.id,
      fieldName: ticket.field,
      size: lease.record.size,
    };
    const name = cleanFileName(file.originalName);
    const validated = await validateUpload(context, { file, name, isStaged: true });
    if (validated.isLeftOut) return;
    await checkQuotaLate(context, lease.record);
    const checked = validated.refusal
      ? { file, refusal: validated.refusal }
      : await validateContent(context, file, name, this.temp);
    this.add({ ...checked.file, metadata, exif }, checked.refusal);
  }

  async conclude({ status }: Outcome): Promise<void> {
    await this.whenIdle();
    if (status < 400) {
      await this.#useUp().catch((error) => {
        if (!isTakeover(error)) throw error;
        return this.confirm();
      });
    } else if (this.context.rules.rollback) {
      // After a rollback the handler has no hold on the file, so a retry need not wait for its end.
      await this.release();
    }
  }

  protected takenOver() {
    const { field, index } = this.ticket;
    return refusal('TICKET_IN_USE', { field, index });
  }

  /** A ticket is used also if that could not be recorded: one without bytes is unknown. */
  protected async fate(): Promise<Fate> {
    const isUsed = await this.#usingUp?.then(
      () => true,
      (error) => !isTakeover(error),
    );
    return isUsed ? 'used' : 'kept';
  }

  #useUp(): Promise<void> {
    return (this.#usingUp ??= this.lease.finish({ dropped: true }, { status: 200 }));
  }
}
