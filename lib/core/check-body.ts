import { UploadError } from '../common/upload-error.js';
import type { Exchange } from '../http/exchange.js';
import { isParsedType, mediaTypeOf } from '../http/media-type.js';

export function refuseLostBody({ hasLostBody }: Exchange): void {
  if (!hasLostBody) return;
  const reader = 'Other middleware, or a second DextUploadModule,';
  throw new UploadError('MISCONFIGURED', `${reader} has already read this upload.`);
}

/** The handler would run without files, and the client would take its 200 for a stored file. */
export function refuseUnsupportedBody({ req, hasUnreadBody }: Exchange): void {
  if (!hasUnreadBody || isParsedType(mediaTypeOf(req.headers))) return;
  const advice = 'Send files as multipart/form-data, as `curl -F file=@photo.png` does.';
  throw new UploadError('BODY_UNSUPPORTED', `This route cannot read the request's body. ${advice}`);
}

/** The tickets in it would be passed over. */
export function refuseUnparsedTickets({ req, hasUnreadBody }: Exchange): void {
  if (!hasUnreadBody || !isParsedType(mediaTypeOf(req.headers))) return;
  const message = 'This route takes tickets, so a body parser must run before it.';
  throw new UploadError('MISCONFIGURED', message);
}
