import { Inject, Injectable, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { UploadEngine } from '../core/engine.js';
import type { EarlyWork } from './adapters/adapter.js';
import { CurrentAdapter, findAdapter } from './adapters/index.js';
import { handlersIn } from './app-handlers.js';
import { isCompressPost, readCompressForm } from './compress-form.js';
import { COMPRESS_POSTS } from './compress.controller.js';
import { report } from './dext-upload.exception.js';
import { compressSettings, type Options } from './dext-upload.options.js';
import { UploadRoutes } from './upload-routes.js';

const appsWithModule = new WeakSet<ModulesContainer>();

/** Hooks the module into the app's HTTP adapter, ahead of the app's own middleware. */
@Injectable()
export class Installer implements OnModuleInit, OnModuleDestroy {
  constructor(
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(UploadRoutes) private readonly routes: UploadRoutes,
    @Inject(COMPRESS_POSTS) private readonly compressHandlers: object[],
    @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(HttpAdapterHost) host: HttpAdapterHost,
  ) {
    if (appsWithModule.has(modules)) {
      const advice = 'Call it once, and give routes their own rules with @DextUpload.';
      report('DextUploadModule.forRoot is called twice in this app, so uploads will fail', advice);
    }
    appsWithModule.add(modules);

    const install = ({ httpAdapter } = host) =>
      httpAdapter && findAdapter(httpAdapter)?.install(httpAdapter, this.#earlyWork());
    // A testing module gets its adapter only after its providers are made.
    if (host.httpAdapter) install();
    else host.init$?.subscribe(() => install());
  }

  /** Stops the start-up on an adapter that we do not know. */
  onModuleInit(): void {
    this.adapter.get();
  }

  onModuleDestroy(): Promise<void> {
    return this.engine.sweeper.stop();
  }

  #earlyWork(): EarlyWork {
    const options: Options = this.engine.options;
    const { path } = compressSettings(options);
    const uploads = handlersIn(this.modules).filter(({ controller, handler }) =>
      this.routes.find(controller, handler),
    );
    return {
      uploadHandlers: uploads.map(({ handler }) => handler),
      compress: options.compress && {
        handlers: this.compressHandlers,
        isPost: (req) => isCompressPost(req, path),
        readForm: readCompressForm,
      },
    };
  }
}
