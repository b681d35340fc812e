import { UploadError } from '../common/upload-error.js';

export const fileChanged = () =>
  new UploadError('STORAGE_FAILED', 'The file changed while it was being read.');
