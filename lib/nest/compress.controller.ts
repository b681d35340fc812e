import { once } from 'node:events';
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
import type { Request, Response } from 'express';
import { sendReply, textReply } from '../http/replies.js';
import { TRANSFER_BEGUN } from '../download/send-body.js';
import { CompressForm } from './compress-form.js';
import { CompressService } from './compress.service.js';
import { compressSettings, type DextUploadOptions, OPTIONS } from './dext-upload.options.js';
import { ownPath } from './link-url.js';
import { withTextErrors } from './nest-replies.js';

const METHODS = ['post', 'postUnversioned', 'get', 'getUnversioned'] as const;
// The keys under which Nest keeps what @UseGuards and its kin are given.
const ENHANCERS = ['__guards__', '__interceptors__', '__pipes__', '__exceptionFilters__'];

/** A new class for each module, because routes are metadata on the class. It starts with none. */
export function createCompressController(): Type<object> {
  @Controller()
  class DextCompressController {
    constructor(
      @Inject(OPTIONS) private readonly options: Required<Pick<DextUploadOptions, 'compress'>>,
      @Inject(CompressForm) private readonly form: CompressForm,
      @Inject(CompressService) private readonly service: CompressService,
    ) {}

    post(@Res() res: Response): Promise<void> {
      return this.createLink(res.req, res);
    }

    get(@Res() res: Response): Promise<unknown> {
      return this.download(res);
    }

    // X5 sends no version header, and nor does a followed link.
    @Version(VERSION_NEUTRAL)
    postUnversioned(@Res() res: Response): Promise<void> {
      return this.createLink(res.req, res);
    }

    @Version(VERSION_NEUTRAL)
    getUnversioned(@Res() res: Response): Promise<unknown> {
      return this.download(res);
    }

    private createLink(req: Request, res: Response): Promise<void> {
      return withTextErrors(res, async () => {
        const entries = await this.options.compress.resolve(
          await this.form.vindexes(req, res),
          req,
        );
        sendReply(
          res,
          textReply(await this.service.createLink(entries, req, { path: ownPath(req) })),
        );
      });
    }

    /** Ends with the headers, so that the app's timeout interceptor cannot cut a long zip off. */
    private download(res: Response): Promise<unknown> {
      return Promise.race([once(res, TRANSFER_BEGUN), this.service.sendLink(res)]);
    }
  }
  return DextCompressController;
}

export function mountCompressRoutes(controller: Type<object>, options: DextUploadOptions): void {
  const { path, decorators: { post = [], get = [] } = {} } = compressSettings(options);
  const prototype = controller.prototype as object;
  for (const name of METHODS) {
    const decorators = name.startsWith('post') ? [Post(path), ...post] : [Get(path), ...get];
    const original = Object.getOwnPropertyDescriptor(prototype, name);
    const decorated = Reflect.decorate(decorators, prototype, name, original);
    Object.defineProperty(prototype, name, decorated);
  }
}

/**
 * Nest finds guard classes before async options exist, and silently skips one that it has not
 * found. So routes that are mounted late get instances instead.
 */
export async function instantiateEnhancers(controller: Type<object>, moduleRef: ModuleRef) {
  for (const name of METHODS) {
    const handler = (controller.prototype as Record<typeof name, object>)[name];
    for (const key of ENHANCERS) {
      const enhancers = (Reflect.getMetadata(key, handler) ?? []) as (Type<object> | object)[];
      const instances = enhancers.map((each) =>
        typeof each === 'function' ? moduleRef.create(each as Type<object>) : Promise.resolve(each),
      );
      Reflect.defineMetadata(key, await Promise.all(instances), handler);
    }
  }
}
