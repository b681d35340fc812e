import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { type DextErrorCode, UploadError } from '../common/upload-error.js';
import { compareSignature, type SignatureResult } from '../rules/signatures/check-signature.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import { resolveTarget, type SaveTarget } from './save-target.js';
import { type SavedFile, TempFile } from './temp-file.js';
import type { Intake } from './intake.js';

export interface Rejection {
  code: DextErrorCode;
  status: number;
  message: string;
}

/** An uploaded file, whole, in temporary storage. Unless it is saved, it goes with its request. */
export class FileItem implements ReceivedFile {
  /** The client's name for the file, made safe. */
  declare readonly originalName: string;
  declare readonly size: number;
  /** As the client states it. Under EXTS, where it states none, by the extension. */
  declare readonly mimetype: string;
  declare readonly fieldName: string;
  /** Lower case, without the dot; empty if there is none. */
  declare readonly extension: string;
  declare readonly controlId: string;
  declare readonly uniqueId: string;
  /** The file's parent path within the uploaded tree: safe segments joined by `/`. */
  declare readonly folder: string;
  declare readonly metadata: Record<string, string>;
  declare readonly exif: Record<string, string>;
  /** A path, or an `s3://` URL. Empty for a refused file. */
  readonly tmpPath: string;
  /** The JSON record of an EXTS upload, when state is on disk. */
  declare readonly metaPath?: string;
  /** Why the file was refused, under `filterAction: 'flushing'`. It then has no bytes. */
  declare readonly rejection?: Rejection;

  readonly #request: Intake;
  readonly #content: TempFile | UploadError;

  /** @internal */
  constructor(
    request: Intake,
    file: Omit<ReceivedFile, 'size'> & { metaPath?: string },
    content: TempFile | UploadError,
  ) {
    this.#request = request;
    this.#content = content;
    if (content instanceof TempFile) {
      Object.assign(this, file, { size: content.size });
      this.tmpPath = content.location;
    } else {
      const { code, status, message } = content;
      Object.assign(this, file, { size: 0, rejection: { code, status, message } });
      this.tmpPath = '';
    }
  }

  /** Moves the file to its place. Once that has worked, every call gives the same result. */
  save(target: SaveTarget = {}): Promise<SavedFile> {
    const { rules, exchange, services } = this.#request;
    return this.#translated(async () => {
      if (this.#content instanceof UploadError) throw this.#content;
      return this.#content.save(() =>
        resolveTarget(target, this, rules.naming, exchange.appRequest, services.uploadDir),
      );
    });
  }

  /** The bytes, before or after a save. */
  stream(): Readable {
    try {
      return this.#content instanceof TempFile ? this.#content.read() : Readable.from([]);
    } catch (error) {
      throw this.#request.services.translate(error);
    }
  }

  /** The whole file in memory: set a size limit on routes that use this. */
  buffer(): Promise<Buffer> {
    return this.#translated(() => buffer(this.stream()));
  }

  /** Removes the file now. A saved file stays. */
  discard(): Promise<void> {
    return this.#translated(async () => {
      if (this.#content instanceof TempFile) await this.#content.discard();
    });
  }

  checkSignature(): Promise<SignatureResult> {
    return this.#translated(async () => {
      if (this.#content instanceof UploadError) throw this.#content;
      const { signatureTable } = this.#request.rules;
      return compareSignature(this.#content.sample(this.extension), signatureTable);
    });
  }

  async #translated<T>(action: () => Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      throw this.#request.services.translate(error);
    }
  }
}
