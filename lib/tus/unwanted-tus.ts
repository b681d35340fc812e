import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { mediaTypeOf } from '../http/media-type.js';
import { BYTES_TYPE } from './tus-headers.js';

/** For a route without the rule, whose handler would run with no file and answer with a success. */
export function refuseUnwantedTus({ req: { headers }, outcome }: Exchange): void {
  const opensUpload = ['upload-length', 'upload-defer-length', 'upload-concat', 'tus-resumable'];
  if (!opensUpload.some((name) => name in headers) && mediaTypeOf(headers) !== BYTES_TYPE) return;
  outcome.forbidFalseSuccess();
  const message = 'This route does not take tus uploads. It needs the rule `tus: true`.';
  throw new UploadError('HEADER_INVALID', message);
}
