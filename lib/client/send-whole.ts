import type { Control } from './control.js';
import { UploadFailure, withRetry } from './failure.js';
import { Form } from './form.js';
import type { ClientOptions, Item } from './options.js';
import { post } from './transport.js';

/** ORAF and OROF: whole files in one request. */
export function sendWhole(
  items: Item[],
  options: ClientOptions,
  control: Control,
): Promise<string> {
  return control.run(async (attempt) => {
    const form = new Form(options);
    const starts = items.map((item) => {
      const type = item.file.type || 'application/octet-stream';
      const start = form.describe(item).file(item.name, item.file, type);
      form.field('DEXTUploadX5_MetaData', item.metadata);
      return start;
    });

    let current = 0;
    let isAllSent = false;
    const onSent = (sent: number, isAll: boolean) => {
      if ((isAllSent = isAll)) attempt.commit();
      for (let item; (item = items[current]) && sent >= starts[current]!; current++) {
        const total = item.file.size;
        const bytes = Math.min(sent - starts[current]!, total);
        options.onProgress?.({ index: item.index, bytes, total });
        if (bytes < total) break;
      }
    };
    try {
      return await post(form, options, attempt.signal, onSent);
    } catch (error) {
      // There is no receipt in these modes: once the handler may have run, a retry could save twice.
      if (!(error instanceof UploadFailure) || !isAllSent || error.status === 429) throw error;
      throw withRetry(error, false);
    }
  });
}
