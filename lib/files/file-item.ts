import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { type DextErrorCode, UploadError } from '../common/upload-error.js';
import { fieldAmong } from '../common/x5-fields.js';
import { localize } from '../rules/language.js';
import { compareSignature, type SignatureResult } from '../rules/signatures/check-signature.js';
import { detectType } from '../rules/signatures/detect-type.js';
import type { ReceivedFile } from '../rules/upload-rules.js';
import type { SavedFile } from '../storage/store.js';
import type { StoreName } from '../storage/stores.js';
import type { FileContext } from './upload-context.js';
import type { Transaction } from './transaction.js';
import { resolveTarget, type SaveTarget, storeNamedIn } from './save-target.js';
import { TempFile } from './temp-file.js';

export type FileFacts = Omit<ReceivedFile, 'size'> & { metaPath?: string };

export interface Rejection {
  code: DextErrorCode;
  status: number;
  message: string;
}

/** A unit test may have given the file a `save` of its own. */
const hasOwnSave = (file: FileItem) => Object.hasOwn(file, 'save');

/** An uploaded file, whole, in temporary storage. Unless saved or staged, it goes with its request. */
export class FileItem implements ReceivedFile {
  /** The same as in the file's hooks and events. */
  declare readonly id: string;
  /** The client's name for the file, made safe. */
  declare readonly originalName: string;
  declare readonly size: number;
  /** As the client states it. Where a resumable upload states none, by the extension. */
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
  /** A path, or an `s3://` URL. Empty for a file in memory, and for a refused one. */
  declare readonly tmpPath: string;
  /** The file waits in memory, under `memoryThreshold`. */
  readonly isInMemory: boolean;
  /** The JSON record of a resumable upload, when state is on disk. */
  declare readonly metaPath?: string;
  /** Why the file was refused, under `filterAction: 'flushing'`. It then has no bytes. */
  declare readonly rejection?: Rejection;

  readonly #context: FileContext;
  readonly #content: TempFile | UploadError;
  #tmpPath = '';
  /** Until the app has read `tmpPath` it cannot have changed the file, which spares a save a flush. */
  #isUntouched = true;

  // Own and enumerable, so that a spread or JSON has it. One object, so that all files have one shape.
  static readonly #TMP_PATH: PropertyDescriptor & ThisType<FileItem> = {
    enumerable: true,
    configurable: true,
    get() {
      this.#isUntouched = false;
      return this.#tmpPath;
    },
    set(value: string) {
      this.#tmpPath = value;
    },
  };

  /** @internal */
  constructor(context: FileContext, { id, ...file }: FileFacts, content: TempFile | UploadError) {
    // Not enumerable: a handler that returns its FileItems does not hand out upload ids.
    Object.defineProperty(this, 'id', { value: id, writable: true });
    Object.defineProperty(this, 'tmpPath', FileItem.#TMP_PATH);
    this.#context = context;
    this.#content = content;
    if (content instanceof TempFile) {
      Object.assign(this, file, { size: content.size });
      this.#tmpPath = content.location ?? '';
      this.isInMemory = content.location === undefined;
    } else {
      const { code, status, message } = localize(
        content,
        context.rules,
        context.exchange.appRequest,
      );
      Object.assign(this, file, { size: 0, rejection: { code, status, message } });
      this.isInMemory = false;
    }
  }

  /** @internal */
  static tempOf(file: FileItem): TempFile | undefined {
    return file.#content instanceof TempFile ? file.#content : undefined;
  }

  /** @internal */
  static storesOf(file: FileItem): unknown {
    return hasOwnSave(file) ? undefined : file.#context.services.stores;
  }

  /** @internal `store` applies unless the target names one. */
  static saveIn(transaction: Transaction, file: FileItem, target?: SaveTarget, store?: StoreName) {
    if (!hasOwnSave(file)) return file.#save(target, transaction, store);
    return file.save(store && typeof target !== 'string' ? { store, ...target } : target);
  }

  /** Moves the file to its place. Once that has worked, every call gives the same result. */
  save(target?: SaveTarget): Promise<SavedFile> {
    return this.#save(target);
  }

  /**
   * Keeps the file for a later request, instead of saving it, and gives the ticket by which that
   * request gets it. Unless the ticket is used, the file expires.
   */
  stage(): Promise<string> {
    const { issueTicket } = this.#context.services;
    return this.#withBytes((temp) =>
      temp.stage((source) => issueTicket(this.#context, this, source, temp)),
    );
  }

  /** The bytes, before or after a save. */
  stream(): Readable {
    try {
      return this.#content instanceof TempFile ? this.#content.read() : Readable.from([]);
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /** The whole file in memory: set a size limit on routes that use this. */
  async buffer(): Promise<Buffer> {
    return this.rejection ? Buffer.alloc(0) : this.#withBytes((temp) => buffer(temp.read()));
  }

  /** Removes the file now. A saved or staged file stays. */
  async discard(): Promise<void> {
    if (!this.rejection) await this.#withBytes((temp) => temp.discard());
  }

  /** The digest of the bytes, in hex. It reads the whole file. */
  hash(algorithm = 'sha256'): Promise<string> {
    return this.#withBytes(async (temp) => {
      const hash = createHash(algorithm);
      for await (const chunk of temp.read()) hash.update(chunk as Buffer);
      return hash.digest('hex');
    });
  }

  /** By the content alone. Unknown content is `application/octet-stream`, with no extension. */
  detectType(): Promise<{ mimetype: string; extension: string }> {
    return this.#withBytes((temp) => detectType(temp.sample(this.extension)));
  }

  checkSignature(): Promise<SignatureResult> {
    const { rules } = this.#context;
    const { signatureTable } = rules.fields?.get(fieldAmong(rules.fields, this.fieldName)) ?? rules;
    return this.#withBytes((temp) => compareSignature(temp.sample(this.extension), signatureTable));
  }

  #save(target: SaveTarget = {}, transaction?: Transaction, storeName?: StoreName) {
    const { rules, exchange, services } = this.#context;
    return this.#withBytes((temp) => {
      const store = services.stores.get(storeNamedIn(target, storeName));
      if (transaction) temp.join(transaction);
      return temp.save(async (source) => {
        const to = await resolveTarget(target, this, rules.naming, exchange.appRequest, store);
        const isUndoable = (!!transaction || rules.rollback) && !to.overwrite;
        return store.publish(source, temp.size, {
          ...to,
          isUndoable,
          isUntouched: this.#isUntouched,
        });
      });
    });
  }

  /** A refused file has no bytes, and throws its refusal instead. */
  async #withBytes<T>(action: (temp: TempFile) => Promise<T>): Promise<T> {
    try {
      if (this.#content instanceof UploadError) throw this.#content;
      return await action(this.#content);
    } catch (error) {
      throw this.#explain(error);
    }
  }

  #explain(error: unknown): unknown {
    const { rules, exchange, services } = this.#context;
    return services.translate(localize(error, rules, exchange.appRequest));
  }
}
