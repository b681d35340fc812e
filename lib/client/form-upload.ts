import type { Endpoint } from './endpoint.js';
import { isMarked, unconfirmed, UploadFailure, withRetry } from './failure.js';
import { checkReadable } from './file-bytes.js';
import { Form } from './form.js';
import type { Item } from './options.js';
import type { Report } from './resumable-file.js';
import type { Attempt, Run, Transfer } from './run.js';

/** Nobody can ask what became of a form, and it cannot be sent twice, so its reply is worth any wait. */
const isServerBusy = () => Promise.resolve(true);

/** ORAF and OROF: whole files in one request. */
export class FormUpload implements Transfer {
  constructor(
    private readonly items: Item[],
    private readonly endpoint: Endpoint,
    private readonly report: Report,
  ) {}

  send(run: Run): Promise<string | undefined> {
    return run.start((attempt) => this.#post(attempt));
  }

  /** The server keeps nothing of a form that was cut off. */
  async discard(): Promise<void> {}

  async #post(attempt: Attempt): Promise<string> {
    const { items, endpoint } = this;
    const { signal } = attempt;
    await Promise.all(items.filter(({ file }) => file.size === 0).map(checkReadable));
    const form = new Form(endpoint.options);
    const starts = items.map((item) => {
      const start = form.describe(item).file(item, item.file, item.file.type || undefined);
      form.field('DEXTUploadX5_MetaData', item.metadata);
      return start;
    });

    let current = 0;
    let isAllSent = false;
    const onSent = (sent: number, isAll: boolean) => {
      if ((isAllSent = isAll)) attempt.commit();
      for (let item; (item = items[current]) && sent >= starts[current]!; current++) {
        const bytes = Math.min(sent - starts[current]!, item.file.size);
        this.report(item, bytes);
        if (bytes < item.file.size) break;
      }
    };
    // There is no receipt in these modes: once the handler may have run, a retry could save twice.
    const refuseRetry = (error: unknown) => {
      throw error instanceof UploadFailure ? withRetry(error, false) : error;
    };
    const answer = await endpoint
      .post(form, signal, { onSent, isServerBusy })
      .catch((error: unknown) => {
        if (!isAllSent || (error as Partial<UploadFailure>).status === 429) throw error;
        return refuseRetry(error);
      });
    const isHandlers =
      isMarked(answer) || (!answer.wasRedirected && (await endpoint.findsOlderServer(signal)));
    if (!isHandlers) throw unconfirmed("the handler's");
    return endpoint.textOf(answer, signal).catch(refuseRetry);
  }
}
