import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { hasTusHeaders } from './tus-replies.js';

/** For a route without the rule, whose handler would run with no file and answer with a success. */
export function refuseUnwantedTus({ req: { headers }, outcome }: Exchange): void {
  if (!hasTusHeaders(headers)) return;
  outcome.forbidFalseSuccess();
  const message = 'This route does not take tus uploads. It needs the rule `tus: true`.';
  throw new UploadError('HEADER_INVALID', message);
}
