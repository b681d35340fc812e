import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
  type OnModuleDestroy,
} from '@nestjs/common';
import type { Request, Response } from 'express';
import { from, lastValueFrom, type Observable } from 'rxjs';
import { replaceSuccessStatus, sendFinalReply } from '../http/replies.js';
import { Exchange } from '../http/exchange.js';
import { UploadEngine } from '../core/engine.js';
import type { RouteRules } from '../rules/route-rules.js';
import { runHandler } from '../files/run-handler.js';
import { sendStringsAsText } from '../http/text-strings.js';
import { filesByRequest } from './dext-upload.decorators.js';
import { statusOf } from './dext-upload.exception.js';
import { withTextErrors } from './nest-replies.js';
import { UploadRoutes } from './upload-routes.js';

// The key under which Nest keeps @HttpCode.
const HTTP_CODE = '__httpCode__';

@Injectable()
export class DextUploadInterceptor implements NestInterceptor, OnModuleDestroy {
  readonly #routes: UploadRoutes;

  constructor(@Inject(UploadEngine) private readonly engine: UploadEngine) {
    this.#routes = new UploadRoutes(engine.options);
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const rules = context.getType() === 'http' && this.#routes.rulesFor(context);
    if (!rules) return next.handle();
    const res = context.switchToHttp().getResponse<Response>();
    // A promise, so that the files outlive an outer interceptor that stops listening.
    return from(withTextErrors(res, () => this.#handle(context, res, rules, next)));
  }

  onModuleDestroy(): Promise<void> {
    return this.engine.sweeper.stop();
  }

  async #handle(context: ExecutionContext, res: Response, rules: RouteRules, next: CallHandler) {
    const req = context.switchToHttp().getRequest<Request>();
    const exchange = new Exchange({
      req,
      res,
      appRequest: req,
      url: req.originalUrl,
      origin: () => `${req.protocol}://${req.host}`,
    });
    sendStringsAsText(res);
    try {
      const reception = await this.engine.receive(exchange, rules);
      if (reception.reply) return sendFinalReply(res, reception.reply);

      filesByRequest.set(req, reception.delivery.files);
      if (!res.headersSent && !Reflect.hasMetadata(HTTP_CODE, context.getHandler()))
        res.status(200);
      if (this.engine.isFromX5(req)) replaceSuccessStatus(res, 200);
      return await runHandler(exchange, reception.delivery, this.engine.services, () =>
        lastValueFrom<unknown, undefined>(next.handle(), { defaultValue: undefined }),
      );
    } catch (error) {
      // A filter that answers every error with 200 would make X5 report a lost file as uploaded.
      if (this.engine.isFromX5(req)) replaceSuccessStatus(res, statusOf(error));
      throw error;
    }
  }
}
