export { UploadFailure } from './failure.js';
export type { ClientOptions, ClientProgress, KeyStore, UploadInput } from './options.js';
export { upload, type Upload } from './upload.js';
export { uploadWithUppy } from './uppy.js';
export { Uploader, type UploaderFile, type UploaderOptions } from './uploader.js';
