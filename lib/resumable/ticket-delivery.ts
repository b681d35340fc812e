import type { Semaphore } from '../common/concurrency.js';
import { cleanFileName } from '../common/file-names.js';
import { refusal } from '../common/refusals.js';
import { checkQuotaLate, QuotaShare } from '../files/quota-share.js';
import { validateContent } from '../files/validate-content.js';
import type { Delivery } from '../files/delivery.js';
import { FileItem } from '../files/file-item.js';
import type { UploadContext } from '../files/upload-context.js';
import type { ListedTicket } from '../files/listed-tickets.js';
import { TempFile } from '../files/temp-file.js';
import { isTakeover, type Outcome } from '../http/request-outcome.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { PartialUpload, Storage } from '../storage/storage.js';
import type { Lease } from './lease.js';
import { validateUpload } from './validate-upload.js';

/** What a ticket's record keeps of its file. The field is that of the request that uses it. */
type TicketDetails = Omit<ReceivedFile, 'id' | 'size' | 'fieldName'>;

export function ticketDetailsOf(file: ReceivedFile): TicketDetails {
  const { originalName, extension, mimetype, controlId, uniqueId, folder, metadata, exif } = file;
  return { originalName, extension, mimetype, controlId, uniqueId, folder, metadata, exif };
}

/** A staged file on its way through the handler. It holds the ticket's lease until that has ended. */
export class TicketDelivery implements Delivery {
  readonly files: FileItem[] = [];
  readonly #partial: PartialUpload;
  readonly #temp: TempFile;
  readonly #share?: QuotaShare;
  #usingUp?: Promise<void>;
  #releasing?: Promise<void>;

  private constructor(
    private readonly context: UploadContext,
    private readonly lease: Lease,
    readonly ticket: ListedTicket,
    location: string,
    semaphore: Semaphore,
  ) {
    const storage = withoutRemoval(context.services.storage);
    this.#partial = lease.partial;
    this.#temp = new TempFile(storage, location, lease.record.size, (change) =>
      semaphore.run(() => lease.whileHeld(change)),
    );
    this.#temp.passedHooks = lease.record.passedHooks;
    this.#temp.share = this.#share = QuotaShare.of(context.services.ledger, lease.record);
    this.#temp.onCommit = () => this.#useUp();
  }

  /** `semaphore` is shared by the tickets of one request. */
  static async open(
    context: UploadContext,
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
      : await validateContent(context, file, name, this.#temp);
    if (checked.refusal && context.rules.compact) return;
    const facts = { ...checked.file, metadata, exif };
    this.files.push(new FileItem(context, facts, checked.refusal ?? this.#temp));
  }

  whenIdle(): Promise<void> {
    return this.#temp.whenIdle();
  }

  async confirm(): Promise<void> {
    if (await this.lease.isLost()) this.#refuseTakeover();
  }

  async conclude({ status }: Outcome): Promise<void> {
    await this.whenIdle();
    if (status < 400) {
      await this.#useUp().catch((error) => {
        if (!isTakeover(error)) throw error;
        this.#refuseTakeover();
      });
    } else if (this.context.rules.rollback) {
      // After a rollback the handler has no hold on the file, so a retry need not wait for its end.
      await this.release();
    }
  }

  async release(): Promise<void> {
    await this.#temp.close();
    const { transactionEnd } = this.#temp;
    if (!transactionEnd) return this.#giveUpLease();
    // The transaction may still use the ticket up, and no reply should wait for that.
    const { report } = this.context.services;
    transactionEnd
      .then(() => this.#giveUpLease())
      .catch((error) => report('Settling an upload failed', error));
  }

  #giveUpLease(): Promise<void> {
    const { passedHooks } = this.#temp;
    return (this.#releasing ??= this.#cleanUp().finally(() => this.lease.release({ passedHooks })));
  }

  #useUp(): Promise<void> {
    return (this.#usingUp ??= this.lease.finish({ dropped: true }, { status: 200 }));
  }

  /** Whoever took the ticket over can use it too, unless our save has moved its bytes away. */
  #refuseTakeover(): void {
    const { field, index } = this.ticket;
    if (!this.#temp.wasMoved) throw refusal('TICKET_IN_USE', { field, index });
  }

  async #cleanUp(): Promise<void> {
    const { partials } = this.context.services.storage;
    // Also if the use could not be recorded: a ticket without bytes is unknown.
    const isUsed = await this.#usingUp?.then(
      () => true,
      (error) => !isTakeover(error),
    );
    if (isUsed) await partials.remove(this.#partial);
    else if (!this.lease.isHeld) return;
    else if (await partials.holds(this.#partial)) await this.#share?.takeBack(this.#temp);
    else await this.lease.drop();
  }
}

/** `discard` leaves a ticket's bytes where they are, for the request may still fail. */
function withoutRemoval(storage: Storage): Pick<Storage, 'publish' | 'read' | 'removeTemp'> {
  return {
    publish: (...args) => storage.publish(...args),
    read: (...args) => storage.read(...args),
    removeTemp: () => Promise.resolve(),
  };
}
