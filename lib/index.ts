export type { DextErrorCode } from './common/upload-error.js';
export type { DownloadOptions } from './download/send-content.js';
export type { ZipEntry } from './download/zip/zip-plan.js';
export { CompressService } from './nest/compress/compress.service.js';
export {
  DextUpload,
  UploadedDextFile,
  UploadedDextFiles,
} from './nest/upload/dext-upload.decorators.js';
export { DextUploadException } from './nest/dext-upload.exception.js';
export { DextUploadModule } from './nest/dext-upload.module.js';
export type { DextUploadOptions, DextUploadOptionsFactory } from './nest/dext-upload.options.js';
export { DownloadService, type VirtualFile } from './nest/download/download.service.js';
export type {
  UploadHooks,
  UploadProgress,
  UploadRules,
  UseTicketsOptions,
} from './nest/public-types.js';
export { StorageService } from './nest/storage.service.js';
export { UploadsService } from './nest/uploads.service.js';
export type { UploadEvent } from './files/upload-events.js';
export { checkSignature } from './rules/signatures/check-signature.js';
export type { IncomingFile } from './rules/upload-rules.js';
export { FileItem } from './files/file-item.js';
export type { StorageTransaction } from './saved/storage-transaction.js';
export type { SavedFile } from './files/temp-file.js';
export type { RecordContent, StateRecord, StateStore } from './state/state-store.js';
