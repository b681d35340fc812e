import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { concatMap, type Observable } from 'rxjs';
import type { Adapter } from './adapters/adapter.js';
import { isSending } from './download/until-headers.js';

/** Gives what answers a GET that is ours to answer, or `undefined` for any other. */
export type AnswerFinder = (context: ExecutionContext) => (() => Promise<unknown>) | undefined;

/**
 * Lies outside the app's interceptors. We write the reply to a link or a tus GET ourselves, so a
 * cache among them can keep only an envelope around nothing, and would give that in place of
 * calling us. This answers such a request all the same.
 */
export class CacheBypass implements NestInterceptor {
  constructor(
    private readonly adapter: Adapter,
    private readonly findAnswer: AnswerFinder,
    /** Runs inside this one. As a global interceptor of its own it would cost every request promises. */
    private readonly inner?: {
      intercept(context: ExecutionContext, next: CallHandler): Observable<unknown>;
    },
  ) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const results = this.inner?.intercept(context, next) ?? next.handle();
    const answer = context.getType() === 'http' && this.findAnswer(context);
    if (!answer) return results;
    const exchange = this.adapter.exchangeOf(context.switchToHttp().getResponse());
    return results.pipe(
      concatMap(async (result: unknown) => {
        const { res } = exchange;
        // A higher status is an interceptor's own refusal or redirect.
        const isUntouched = !res.headersSent && res.statusCode < 300;
        if (isUntouched && !exchange.hasClientLeft && !isSending(exchange)) await answer();
        return result;
      }),
    );
  }
}
