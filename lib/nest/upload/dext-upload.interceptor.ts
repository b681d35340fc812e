import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { finalize, from, lastValueFrom, type Observable } from 'rxjs';
import { UploadEngine } from '../../core/engine.js';
import type { Exchange } from '../../http/exchange.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { filesByRequest } from './dext-upload.decorators.js';
import { HTTP_CODE } from '../metadata-keys.js';
import { withTextErrors } from '../text-errors.js';
import { UploadRoutes } from './upload-routes.js';

@Injectable()
export class DextUploadInterceptor implements NestInterceptor {
  constructor(
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(UploadRoutes) private readonly routes: UploadRoutes,
    @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
  ) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const handler = context.getHandler();
    const route = context.getType() === 'http' && this.routes.find(context.getClass(), handler);
    if (!route) return next.handle();

    const adapter = this.adapter.get();
    const res = context.switchToHttp().getResponse<AppResponse>();
    adapter.prepare?.(res);
    const serve = (exchange: Exchange) =>
      this.engine.serve(exchange, route, ({ files }) => {
        filesByRequest.set(exchange.appRequest, files);
        if (!Reflect.hasMetadata(HTTP_CODE, handler)) exchange.res.statusCode = 200;
        return lastValueFrom<unknown, undefined>(next.handle(), { defaultValue: undefined });
      });
    // A promise, so that the files outlive an outer interceptor that stops listening.
    const serving = withTextErrors(adapter, res, route.rules, serve);
    return from(serving).pipe(finalize(() => adapter.exchangeOf(res).outcome.noteNobodyWaits()));
  }
}
