import type { AppRequest } from '../common/app-request.js';
import type { FileItem } from '../files/file-item.js';
import type { UploadEvent } from '../files/upload-events.js';
import type { UploadRules } from '../rules/upload-rules.js';
import type { StateStore } from '../state/state-store.js';
import type { Storage } from '../storage/storage.js';

/** A place for saved files: a bucket, or a folder on disk. */
export type StoreOptions = (
  { storage: Storage; uploadDir?: undefined } | { uploadDir: string; storage?: undefined }
) & {
  /** Where browsers find the store's files, such as a CDN's address. Saved files then have a `url`. */
  publicUrl?: string;
};

/** The options that the Nest module and the Express handler share. */
export interface UploadOptions<Req = AppRequest> extends UploadRules<Req, FileItem> {
  /** Made when missing. @default 'files/store' under the working directory */
  uploadDir?: string;
  /** Keep it on the same device as `uploadDir`, or each save is a copy. @default '.tmp' in uploadDir */
  tempDir?: string;
  /** Seals tickets and upload keys. @default DEXT_UPLOAD_SECRET, else a random one kept in the state store */
  secret?: string;
  /** Where bytes live: an `S3Storage`. @default disk */
  storage?: Storage;
  /** More places for saved files, by name. A save chooses one by its `store` option. */
  stores?: Record<string, StoreOptions>;
  /** Where records live: a `RedisState`, a `PostgresState`, a `MysqlState` or a store of your own. @default disk */
  state?: StateStore;
  /** Flush to disk before acknowledging a block or a save. @default true */
  fsync?: boolean;
  /** How long an upload or a ticket lasts after its last activity. @default 24 hours */
  expireAfterMs?: number;
  /** On disk, new bytes get 507 while less than this is free. @default 0 */
  minFreeBytes?: number;
  /** Hears each file start and end. Its errors are only logged. */
  onEvent?(event: UploadEvent): unknown;
}
