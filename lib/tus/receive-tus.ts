import { answeredEarly, UploadError } from '../common/upload-error.js';
import type { UploadContext } from '../files/upload-context.js';
import type { Exchange } from '../http/exchange.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { create } from './create.js';
import { repeatReply } from './get.js';
import { describeUpload } from './head.js';
import { describeServer } from './options.js';
import { patch } from './patch.js';
import { terminate } from './terminate.js';
import { checkBytesType } from './tus-headers.js';
import { addHeaders, markAsTus, stopRetries, tusMethodOf, TUS_VERSION } from './tus-replies.js';
import { notFound, type TusAnswer, TusRequest } from './tus-request.js';

type Handlers = Map<string, (tus: TusRequest) => TusAnswer | Promise<TusAnswer>>;

const AT_ENDPOINT: Handlers = new Map(Object.entries({ OPTIONS: describeServer, POST: create }));
const AT_UPLOAD: Handlers = new Map(
  Object.entries({
    OPTIONS: describeServer,
    HEAD: describeUpload,
    GET: repeatReply,
    PATCH: patch,
    DELETE: terminate,
  }),
);

/** Takes any request for which `isTusRequest` holds. */
export async function receiveTus(
  exchange: Exchange,
  openContext: () => Promise<UploadContext>,
  repository: UploadRepository,
): Promise<TusAnswer> {
  markAsTus(exchange);
  const method = tusMethodOf(exchange);
  checkVersion(exchange, method);
  // A body parser reads only what has the wrong type, which is the client's fault and not the app's.
  if (exchange.hasLostBody) checkBytesType(exchange.req.headers);
  const tus = new TusRequest(await openContext(), repository);
  exchange.reply.onceAnswered(() => tus.body.stop(answeredEarly()));

  try {
    const answer = await handlerFor(tus, method)(tus);
    // A delivery takes the lease with it.
    if (!('files' in answer)) await tus.release();
    return answer;
  } catch (error) {
    tus.body.stop(error);
    await tus.release();
    addHeaders(exchange, tus.positionHeaders());
    // Any other error is a hook's.
    if (!(error instanceof UploadError) && method !== 'HEAD') stopRetries(exchange);
    throw error;
  }
}

/** A GET is not the protocol's: it comes from a page's own `fetch`. */
function checkVersion(exchange: Exchange, method: string): void {
  if (method === 'OPTIONS' || method === 'GET') return;
  if (exchange.req.headers['tus-resumable'] === TUS_VERSION) return;
  addHeaders(exchange, { 'Tus-Version': TUS_VERSION });
  throw new UploadError('VERSION_UNSUPPORTED', `Tus-Resumable must be ${TUS_VERSION}.`);
}

function handlerFor({ isAtEndpoint, context }: TusRequest, method: string) {
  const handler = (isAtEndpoint ? AT_ENDPOINT : AT_UPLOAD).get(method);
  if (handler) return handler;
  if (isAtEndpoint) throw notFound();
  addHeaders(context.exchange, { Allow: [...AT_UPLOAD.keys()].join(', ') });
  throw new UploadError('METHOD_UNSUPPORTED', `An upload's URL takes no ${method}.`);
}
