import { checkRequired } from '../files/admission.js';
import { type Delivery, joinDeliveries } from '../files/delivery.js';
import { FileTally } from '../files/file-tally.js';
import type { Intake } from '../files/intake.js';
import { type ListedTicket, takeTickets } from '../files/listed-tickets.js';
import { withRollback } from '../files/rollback.js';
import type { TicketDelivery } from '../resumable/ticket-delivery.js';
import type { Tickets } from '../resumable/tickets.js';

/** Adds a request's tickets to what its wire received, and applies the rules on the whole. */
export async function completeDelivery(
  intake: Intake,
  received: Delivery,
  tickets: Tickets,
): Promise<Delivery> {
  const { exchange, rules, services } = intake;
  let delivery = received;
  try {
    const listed = takeTickets(rules, exchange.appRequest.body);
    if (listed.length > 0) {
      checkCounts(intake, received, listed);
      const claimed = await tickets.claim(intake, listed);
      delivery = joinDeliveries([received, ...claimed]);
      for (const ticket of claimed) await ticket.offer();
      delivery.files = inOrderSent(received, claimed);
    }
    checkRequired(intake, delivery.files);
  } catch (error) {
    const report = (failure: unknown) => services.report('Removing refused files failed', failure);
    await delivery.conclude?.({ status: services.statusOf(error) }).catch(report);
    await delivery.release().catch(report);
    throw error;
  }
  return rules.rollback ? withRollback(delivery, services.report) : delivery;
}

function checkCounts(intake: Intake, { files }: Delivery, listed: ListedTicket[]): void {
  const tally = new FileTally(intake);
  for (const { originalName, fieldName } of files)
    tally.add({ name: originalName, field: fieldName });
  for (const { field } of listed) tally.add({ field });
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
