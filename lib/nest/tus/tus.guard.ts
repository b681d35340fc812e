import { type CanActivate, type ExecutionContext, NotFoundException } from '@nestjs/common';
import { wasRerouted } from '../../http/exchange.js';
import { isTusRequest, markAsTus } from '../../tus/tus-replies.js';
import type { Adapter } from '../adapters/adapter.js';
import type { UploadRoutes } from '../upload/upload-routes.js';

/** Runs before the app's guards, so that their refusals are tus replies too. */
export class TusGuard implements CanActivate {
  constructor(
    private readonly routes: UploadRoutes,
    private readonly adapter: Adapter,
  ) {}

  canActivate(context: ExecutionContext): boolean {
    if (context.getType() !== 'http') return true;
    const [req, res] = context.getArgs<unknown[]>();
    if (this.routes.find(context.getClass(), context.getHandler())?.rules.tus) {
      const exchange = this.adapter.exchangeOf(res);
      if (isTusRequest(exchange)) markAsTus(exchange);
    } else if (wasRerouted(this.adapter.unwrap(req))) {
      // Another version or host can share an endpoint's path, and must not be made to run a POST.
      throw new NotFoundException();
    }
    return true;
  }
}
