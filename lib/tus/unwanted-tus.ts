import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { mediaTypeOf } from '../http/media-type.js';
import { BYTES_TYPE } from './tus-headers.js';
import { hasTusHeaders } from './tus-replies.js';

/** For a route without the rule, whose handler would run with no file and answer with a success. */
export function refuseUnwantedTus({ req: { headers }, outcome }: Exchange): void {
  if (!hasTusHeaders(headers)) return;
  outcome.forbidFalseSuccess();
  const cause = 'This route does not take tus uploads, since it lacks the rule `tus: true`.';
  const code = mediaTypeOf(headers) === BYTES_TYPE ? 'BODY_UNSUPPORTED' : 'HEADER_INVALID';
  throw new UploadError(code, `${cause} It takes multipart/form-data.`);
}
