import { Controller, Get, Inject, Post, Res, type Type } from '@nestjs/common';
import { textReply } from '../../http/replies.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { readVindexes } from './compress-form.js';
import { rethrow } from '../dext-upload.exception.js';
import { CompressService } from './compress.service.js';
import { compressSettings, type Options, OPTIONS } from '../dext-upload.options.js';
import { ownPath } from '../download/link-url.js';
import { untilHeaders } from '../download/until-headers.js';
import type { ModuleRoutes } from '../module-routes.js';
import { withTextErrors } from '../text-errors.js';

export type CompressHandlers = Record<'post' | 'get', object>;

export const COMPRESS_CONTROLLER = Symbol('DextCompressController');

export const COMPRESS_ROUTES: ModuleRoutes = {
  token: COMPRESS_CONTROLLER,
  createController,
  routesFor(options) {
    const { path, decorators: { post = [], get = [] } = {} } = compressSettings(options);
    return options.compress && { post: [Post(path), ...post], get: [Get(path), ...get] };
  },
};

function createController(): Type<object> {
  @Controller()
  class DextCompressController {
    constructor(
      @Inject(OPTIONS) private readonly options: Options & Required<Pick<Options, 'compress'>>,
      @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
      @Inject(CompressService) private readonly service: CompressService,
    ) {}

    post(@Res() res: AppResponse): Promise<void> {
      const adapter = this.adapter.get();
      // X5 makes this request, and shows only text.
      const rules = { ...this.options, jsonErrors: false };
      return withTextErrors(adapter, res, rules, async (exchange) => {
        const req = exchange.appRequest;
        const { maxEntries } = compressSettings(this.options);
        const vindexes = await readVindexes(exchange, maxEntries).catch(rethrow);
        const entries = await this.options.compress.resolve(vindexes, req);
        const path = ownPath(adapter.addressOf(req));
        exchange.reply.send(textReply(await this.service.createLink(entries, req, { path })));
      });
    }

    get(@Res() res: AppResponse): Promise<void> {
      return untilHeaders(this.adapter.get().exchangeOf(res), () => this.service.sendLink(res));
    }
  }
  return DextCompressController;
}
