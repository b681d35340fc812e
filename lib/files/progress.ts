import type { IncomingFile } from '../rules/upload-rules.js';
import type { UploadContext } from './upload-context.js';

const INTERVAL_MS = 100;

/** Calls `onProgress`, which cannot slow an upload down or fail it. */
export class Progress {
  #lastTime = -Infinity;

  constructor(private readonly context: UploadContext) {}

  throttled(file: IncomingFile, bytes: number, total: number | undefined): void {
    if (!this.context.rules.onProgress || performance.now() - this.#lastTime < INTERVAL_MS) return;
    this.now(file, bytes, total);
  }

  now(file: IncomingFile, bytes: number, total: number | undefined): void {
    const { exchange, rules, services } = this.context;
    if (!rules.onProgress) return;
    this.#lastTime = performance.now();
    new Promise((resolve) =>
      resolve(rules.onProgress?.({ id: file.id, bytes, total, file, req: exchange.appRequest })),
    ).catch((error) => services.report('onProgress failed', error));
  }
}
