import type { Ending, EventSubject, UploadEvents } from '../files/upload-events.js';
import type { IncomingFile } from '../rules/upload-rules.js';

/** Tells `onEvent` of each file of one form. Those that the rules pass end with the request. */
export class FormEvents {
  readonly #unended = new Map<IncomingFile, { subject: EventSubject; bytes: number }>();

  constructor(
    private readonly events: UploadEvents,
    private readonly owner: string | undefined,
  ) {}

  start(file: IncomingFile): void {
    const { id, originalName: name } = file;
    const subject = { id, wire: 'form' as const, owner: this.owner, name, startedAt: Date.now() };
    this.#unended.set(file, { subject, bytes: 0 });
    this.events.started(subject);
  }

  count(file: IncomingFile, bytes: number): void {
    const unended = this.#unended.get(file);
    if (unended) unended.bytes = bytes;
  }

  end(file: IncomingFile, ending: Ending): void {
    const unended = this.#unended.get(file);
    if (unended) this.events.ended(unended.subject, ending, unended.bytes);
    this.#unended.delete(file);
  }

  endAll(ending: Ending): void {
    for (const file of this.#unended.keys()) this.end(file, ending);
  }
}
