import { hasCode } from '../common/upload-error.js';
import type { QuotaShare } from '../files/quota-share.js';

// Roughly what follows a form's last file: the closing boundary, and X5's metadata.
const TRAILER_BYTES = 256;

/** Keeps a form's share of the quota ahead of its files, whose sizes show only at their ends. */
export class FormShare {
  #fileBytes = 0;
  #isTight = false;

  constructor(readonly share: QuotaShare) {}

  /** Throws if these bytes pass the quota. `unread` is what the request has still to bring. */
  async add(bytes: number, unread: number, fileName?: string): Promise<void> {
    const { share } = this;
    this.#fileBytes += bytes;
    if (this.#fileBytes <= share.bytes) return;

    // Room for all of it now, so that a later request cannot make this one fail midway.
    if (unread > TRAILER_BYTES && !this.#isTight) {
      try {
        return await share.resize(this.#fileBytes + unread - TRAILER_BYTES);
      } catch (error) {
        if (!hasCode(error, 'QUOTA_EXCEEDED')) throw error;
        // The rest may be text, so the files may still fit.
        this.#isTight = true;
      }
    }
    await share.resize(this.#fileBytes, fileName);
  }

  /** Once the form has been read, gives back what was reserved for its text. */
  async trim(): Promise<void> {
    if (this.share.bytes > this.#fileBytes) await this.share.resize(this.#fileBytes);
  }
}
