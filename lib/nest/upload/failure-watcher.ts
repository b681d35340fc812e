import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { type Observable, tap } from 'rxjs';
import type { Adapter } from '../adapters/adapter.js';
import { statusOf } from '../dext-upload.exception.js';
import type { UploadRoutes } from './upload-routes.js';

/** Lies outside the app's interceptors, which can fail an upload whose handler has succeeded. */
export class FailureWatcher implements NestInterceptor {
  constructor(
    private readonly routes: UploadRoutes,
    private readonly adapter: Adapter,
  ) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const isUpload =
      context.getType() === 'http' && this.routes.find(context.getClass(), context.getHandler());
    if (!isUpload) return next.handle();
    const { outcome } = this.adapter.exchangeOf(context.switchToHttp().getResponse());
    return next
      .handle()
      .pipe(tap({ error: (error) => outcome.noteFailure(statusOf(error), error) }));
  }
}
