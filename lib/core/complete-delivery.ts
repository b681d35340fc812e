import { runAfterUpload } from '../files/after-upload.js';
import { checkRequired } from '../files/validation.js';
import { type Delivery, joinDeliveries } from '../files/delivery.js';
import { FileCounter } from '../files/file-counter.js';
import type { DeliveryContext } from '../files/upload-context.js';
import { type ListedTicket, takeTickets } from '../files/listed-tickets.js';
import { withRollback } from '../files/rollback.js';
import type { TicketDelivery } from '../resumable/ticket-delivery.js';
import type { Tickets } from '../resumable/tickets.js';

/** Adds a request's tickets to what its wire received, and applies the rules on the whole. */
export async function completeDelivery(
  context: DeliveryContext,
  received: Delivery,
  tickets: Tickets,
  list = () =>
    takeTickets(context.rules, context.exchange.appRequest.body, received.sentFields ?? []),
): Promise<Delivery> {
  const { rules, services } = context;
  let delivery = received;
  try {
    const listed = list();
    if (listed.length > 0) {
      checkCounts(context, received, listed);
      const { claimed, room } = await tickets.claim(context, listed);
      delivery = joinDeliveries(received, room ? [...claimed, room] : claimed);
      for (const ticket of claimed) await ticket.offer();
      delivery.files = inOrderSent(received, claimed);
    }
    checkRequired(context, delivery.files);
    if (rules.rollback) delivery = withRollback(delivery, services.report);
    if (rules.afterUpload) await runAfterUpload(context, delivery.files);
  } catch (error) {
    const report = (failure: unknown) => services.report('Removing refused files failed', failure);
    await delivery.conclude?.({ status: services.statusOf(error), error }).catch(report);
    await delivery.release().catch(report);
    throw error;
  }
  return delivery;
}

function checkCounts(context: DeliveryContext, { files }: Delivery, listed: ListedTicket[]): void {
  const counter = new FileCounter(context);
  for (const { originalName, fieldName } of files)
    counter.add({ name: originalName, field: fieldName });
  for (const { field } of listed) counter.add({ field });
}

/** Where a wire has no order, its file comes before the tickets. */
function inOrderSent({ files, places }: Delivery, claimed: TicketDelivery[]) {
  const placed = [
    ...files.map((file) => ({ file, place: places?.get(file) ?? 0 })),
    ...claimed.flatMap(({ files, ticket }) =>
      files.map((file) => ({ file, place: places?.get(ticket.text) ?? 0 })),
    ),
  ];
  return placed.sort((a, b) => a.place - b.place).map(({ file }) => file);
}
