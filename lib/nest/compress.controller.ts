import {
  Controller,
  Get,
  Inject,
  Post,
  Res,
  type Type,
  Version,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { textReply } from '../http/replies.js';
import type { AppResponse } from './adapters/adapter.js';
import { CurrentAdapter } from './adapters/index.js';
import { readVindexes } from './compress-form.js';
import { rethrow } from './dext-upload.exception.js';
import { CompressService } from './compress.service.js';
import { compressSettings, type Options, OPTIONS } from './dext-upload.options.js';
import { ownPath } from './link-url.js';
import { withTextErrors } from './text-errors.js';

const METHODS = ['post', 'postUnversioned', 'get', 'getUnversioned'] as const;
type Handlers = Record<(typeof METHODS)[number], object>;

export const COMPRESS_POSTS = Symbol('DextCompressPosts');

// The keys under which Nest keeps what @UseGuards and its kin are given.
const ENHANCERS = ['__guards__', '__interceptors__', '__pipes__', '__exceptionFilters__'];

/** A new class for each module, because routes are metadata on the class. It starts with none. */
export function createCompressController(): Type<object> {
  @Controller()
  class DextCompressController {
    constructor(
      @Inject(OPTIONS) private readonly options: Options & Required<Pick<Options, 'compress'>>,
      @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
      @Inject(CompressService) private readonly service: CompressService,
    ) {}

    post(@Res() res: AppResponse): Promise<void> {
      return this.createLink(res);
    }

    get(@Res() res: AppResponse): Promise<unknown> {
      return this.download(res);
    }

    // X5 sends no version header, and nor does a followed link.
    @Version(VERSION_NEUTRAL)
    postUnversioned(@Res() res: AppResponse): Promise<void> {
      return this.createLink(res);
    }

    @Version(VERSION_NEUTRAL)
    getUnversioned(@Res() res: AppResponse): Promise<unknown> {
      return this.download(res);
    }

    private createLink(res: AppResponse): Promise<void> {
      const adapter = this.adapter.get();
      return withTextErrors(adapter, res, this.options, async (exchange) => {
        const req = exchange.appRequest;
        const { maxEntries } = compressSettings(this.options);
        const vindexes = await readVindexes(exchange, maxEntries).catch(rethrow);
        const entries = await this.options.compress.resolve(vindexes, req);
        const path = ownPath(adapter.addressOf(req));
        exchange.reply.send(textReply(await this.service.createLink(entries, req, { path })));
      });
    }

    /** Ends with the headers, so that the app's timeout interceptor cannot cut a long zip off. */
    private download(res: AppResponse): Promise<unknown> {
      const { reply } = this.adapter.get().exchangeOf(res);
      return Promise.race([
        new Promise<void>((begun) => reply.onHead(begun)),
        this.service.sendLink(res),
      ]);
    }
  }
  return DextCompressController;
}

/** Gives the handlers of the POST. */
export function mountCompressRoutes(controller: Type<object>, options: Options): object[] {
  const { path, decorators: { post = [], get = [] } = {} } = compressSettings(options);
  const prototype = controller.prototype as Handlers;
  for (const name of METHODS) {
    const decorators = name.startsWith('post') ? [Post(path), ...post] : [Get(path), ...get];
    const original = Object.getOwnPropertyDescriptor(prototype, name);
    const decorated = Reflect.decorate(decorators, prototype, name, original);
    Object.defineProperty(prototype, name, decorated);
  }
  return [prototype.post, prototype.postUnversioned];
}

/**
 * Nest finds guard classes before async options exist, and silently skips one that it has not
 * found. So routes that are mounted late get instances instead.
 */
export async function instantiateEnhancers(controller: Type<object>, moduleRef: ModuleRef) {
  for (const name of METHODS) {
    const handler = (controller.prototype as Handlers)[name];
    for (const key of ENHANCERS) {
      const enhancers = (Reflect.getMetadata(key, handler) ?? []) as (Type<object> | object)[];
      const instances = enhancers.map((each) =>
        typeof each === 'function' ? moduleRef.create(each as Type<object>) : Promise.resolve(each),
      );
      Reflect.defineMetadata(key, await Promise.all(instances), handler);
    }
  }
}
