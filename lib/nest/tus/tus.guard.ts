import { type CanActivate, type ExecutionContext, NotFoundException } from '@nestjs/common';
import { UploadError } from '../../common/upload-error.js';
import { wasRerouted } from '../../http/exchange.js';
import { isTusRequest, markAsTus, TUS_VERSION } from '../../tus/tus-replies.js';
import { KEY_PARAMETER, tusEndpointOf } from '../../tus/tus-url.js';
import type { Adapter } from '../adapters/adapter.js';
import { toException } from '../dext-upload.exception.js';
import type { UploadRoutes } from '../upload/upload-routes.js';
import type { GetRoutes } from './get-routes.js';

/** Runs before the app's guards, so that their refusals are tus replies too. */
export class TusGuard implements CanActivate {
  constructor(
    private readonly routes: UploadRoutes,
    private readonly adapter: Adapter,
    private readonly getRoutes: GetRoutes,
  ) {}

  canActivate(context: ExecutionContext): boolean {
    if (context.getType() !== 'http') return true;
    const [req, res] = context.getArgs<unknown[]>();
    if (this.routes.find(context.getClass(), context.getHandler())?.rules.tus) {
      const exchange = this.adapter.exchangeOf(res);
      const { params, url } = this.adapter.addressOf(req);
      // The GET route matches more than uploads' URLs, and must never run the handler for a form.
      if (KEY_PARAMETER in params && !tusEndpointOf(url)) throw new NotFoundException();
      if (!isTusRequest(exchange)) return true;
      markAsTus(exchange);
      const isPlainGet = exchange.req.method === 'GET' && exchange.method !== 'OPTIONS';
      if (isPlainGet && this.getRoutes.skipsMiddleware(exchange.req, url)) {
        exchange.res.setHeader('Tus-Version', TUS_VERSION);
        const message = `A plain GET may miss this route's middleware, so send Tus-Resumable: ${TUS_VERSION}.`;
        throw toException(new UploadError('VERSION_UNSUPPORTED', message));
      }
    } else if (wasRerouted(this.adapter.unwrap(req))) {
      // Another version or host can share an endpoint's path, and must not be made to run a POST.
      throw new NotFoundException();
    }
    return true;
  }
}

/** Whether an HTTP request has come to a tus handler by its `GetRoutes`. It never runs the handler. */
export function isPlainTusGet(context: ExecutionContext, routes: UploadRoutes, adapter: Adapter) {
  const [req, res] = context.getArgs<unknown[]>();
  return (
    adapter.unwrap(req).method === 'GET' &&
    !!routes.find(context.getClass(), context.getHandler())?.rules.tus &&
    isTusRequest(adapter.exchangeOf(res))
  );
}
