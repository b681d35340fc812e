import {
  Controller,
  Get,
  Inject,
  Post,
  Res,
  type Type,
  VERSION_NEUTRAL,
  type VersioningOptions,
  VersioningType,
} from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { textReply } from '../../http/replies.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { readVindexes } from './compress-form.js';
import { rethrow } from '../dext-upload.exception.js';
import { CompressService } from './compress.service.js';
import { compressSettings, type Options, OPTIONS } from '../dext-upload.options.js';
import { ownPath } from '../download/link-url.js';
import { ENHANCERS, VERSION } from '../metadata-keys.js';
import { withTextErrors } from '../text-errors.js';

const METHODS = ['post', 'get'] as const;
export type CompressHandlers = Record<(typeof METHODS)[number], object>;

/** Gives the controller once its routes are mounted, or null if it has none. */
export const COMPRESS_CONTROLLER = Symbol('DextCompressController');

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
    get(@Res() res: AppResponse): Promise<unknown> {
      const { reply } = this.adapter.get().exchangeOf(res);
      return Promise.race([
        new Promise<void>((begun) => reply.onHead(begun)),
        this.service.sendLink(res),
      ]);
    }
  }
  return DextCompressController;
}

export function mountCompressRoutes(controller: Type<object>, options: Options): void {
  const { path, decorators: { post = [], get = [] } = {} } = compressSettings(options);
  const prototype = controller.prototype as CompressHandlers;
  for (const name of METHODS) {
    const decorators = name === 'post' ? [Post(path), ...post] : [Get(path), ...get];
    const original = Object.getOwnPropertyDescriptor(prototype, name);
    const decorated = Reflect.decorate(decorators, prototype, name, original);
    Object.defineProperty(prototype, name, decorated);
  }
}

/** X5 sends no version header, and nor does a followed link. A version in the path is optional. */
export function versionCompressRoutes(controller: Type<object>, versioning?: VersioningOptions) {
  const inPath = versioning?.type === VersioningType.URI && versioning.defaultVersion;
  const versions = inPath ? [...new Set([inPath, VERSION_NEUTRAL].flat())] : VERSION_NEUTRAL;
  Reflect.defineMetadata(VERSION, versions, controller);
}

/**
 * Nest finds guard classes before async options exist, and silently skips one that it has not
 * found. So routes that are mounted late get instances instead.
 */
export async function instantiateEnhancers(controller: Type<object>, moduleRef: ModuleRef) {
  for (const name of METHODS) {
    const handler = (controller.prototype as CompressHandlers)[name];
    for (const key of ENHANCERS) {
      const enhancers = (Reflect.getMetadata(key, handler) ?? []) as (Type<object> | object)[];
      const instances = enhancers.map((each) =>
        typeof each === 'function' ? moduleRef.create(each as Type<object>) : Promise.resolve(each),
      );
      Reflect.defineMetadata(key, await Promise.all(instances), handler);
    }
  }
}
