export { ApiDextUpload } from './api-dext-upload.decorator.js';
