import type { IncomingMessage, ServerResponse } from 'node:http';
import { rememberAsSent, wasRerouted } from '../../http/exchange.js';
import { isParsedType, mediaTypeOf } from '../../http/media-type.js';
import { TUS_VERSION } from '../../tus/tus-replies.js';
import { tusEndpointOf, tusUploadUrlOf } from '../../tus/tus-url.js';
import { matches } from './route-patterns.js';

type Request = IncomingMessage & { originalUrl?: string };

/**
 * Routes a request with `Tus-Resumable` as a POST of its endpoint, so that the app's middleware,
 * guards, parameters and versions work as they do for that POST. A link cannot send that header.
 * Without it a request never becomes a POST: it goes to the endpoint's `GetRoutes` instead.
 */
export class TusRouter {
  /** The paths of the handlers that take tus. */
  endpoints: RegExp[] = [];
  /** Where the app answers OPTIONS itself. */
  ownOptions: RegExp[] = [];

  /** Says whether it has changed the request's method or URL. */
  readonly reroute = (req: Request, res: ServerResponse): boolean => {
    const { url = '', method, headers } = req;
    const isFromTusClient = 'tus-resumable' in headers;
    const endpoint = tusEndpointOf(url);
    const isCreation = !endpoint && method === 'POST' && isFromTusClient;
    const isTus = method === 'OPTIONS' ? !this.#isAppsOptions(req) : endpoint || isCreation;
    if (!isTus || wasRerouted(req) || !matches(this.endpoints, endpoint ?? url)) return false;

    // The header is set this early, so that a middleware's refusal has it too.
    res.setHeader('Tus-Resumable', TUS_VERSION);
    // A body parser would choke on the bytes, before we could refuse their type.
    if (isParsedType(mediaTypeOf(headers))) delete headers['content-type'];
    if (isCreation || (method === 'GET' && !isFromTusClient)) return false;

    if (isFromTusClient) routeAs(req, 'POST', (sent) => tusEndpointOf(sent) ?? sent);
    else routeAs(req, 'GET', (sent) => tusUploadUrlOf(sent, 'options'));
    return true;
  };

  #isAppsOptions({ url = '', headers }: Request): boolean {
    return 'access-control-request-method' in headers || matches(this.ownOptions, url);
  }
}

function routeAs(req: Request, method: string, rewrite: (url: string) => string): void {
  const { url = '', originalUrl } = req;
  // It is longer than `url` where the app is mounted in another.
  rememberAsSent(req, originalUrl ?? url);
  req.url = rewrite(url);
  if (originalUrl) req.originalUrl = rewrite(originalUrl);
  // Middleware such as method-override would send the request to another route. The method that it
  // found goes where tus looks for it, which counts only if the client sent a POST.
  Object.defineProperty(req, 'method', {
    configurable: true,
    enumerable: true,
    get: () => method,
    set(override: string) {
      if (override !== method) req.headers['x-http-method-override'] ??= override;
    },
  });
}
