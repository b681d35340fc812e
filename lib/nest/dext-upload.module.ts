import {
  type DynamicModule,
  Inject,
  Module,
  Optional,
  type Provider,
  type Type,
} from '@nestjs/common';
import { APP_INTERCEPTOR, ModuleRef } from '@nestjs/core';
import { checkOptions } from '../core/check-options.js';
import { UploadEngine } from '../core/engine.js';
import { CurrentAdapter } from './adapters/index.js';
import {
  COMPRESS_CONTROLLER,
  createCompressController,
  instantiateEnhancers,
  mountCompressRoutes,
} from './compress/compress.controller.js';
import { CompressService } from './compress/compress.service.js';
import { report, statusOf, toException, warn } from './dext-upload.exception.js';
import { DextUploadInterceptor } from './upload/dext-upload.interceptor.js';
import {
  type DextUploadAsyncOptions,
  type DextUploadOptions,
  type DextUploadOptionsFactory,
  MODULE_SCHEMA,
  OPTIONS,
  type Options,
} from './dext-upload.options.js';
import { DownloadService } from './download/download.service.js';
import { Installer } from './installer.js';
import { StorageService } from './storage.service.js';
import { UploadRoutes } from './upload/upload-routes.js';

const GIVEN_OPTIONS = Symbol('DextUploadOptions, unchecked');

@Module({})
export class DextUploadModule {
  /** @internal */
  constructor(@Optional() @Inject(Installer) private readonly installer?: Installer) {}

  /** @internal Nest calls this once the app is set up, just before it registers the routes. */
  configure(): void {
    this.installer?.beforeRouting();
  }

  static forRoot(options?: DextUploadOptions): DynamicModule;
  /** For hooks that take another request than Express's. */
  static forRoot<Req extends object>(options: DextUploadOptions<Req>): DynamicModule;
  static forRoot(options: Options = {}): DynamicModule {
    checkOptions('DextUploadModule', options, MODULE_SCHEMA);
    const controller = options.compress && createCompressController();
    if (controller) mountCompressRoutes(controller, options);
    // A factory, because Nest walks a value in search of lifecycle hooks and a module's identity.
    return assemble(
      [
        { provide: OPTIONS, useFactory: () => options },
        { provide: COMPRESS_CONTROLLER, useFactory: () => controller ?? null },
      ],
      controller,
    );
  }

  static forRootAsync(options: DextUploadAsyncOptions): DynamicModule;
  static forRootAsync<Req extends object>(options: DextUploadAsyncOptions<Req>): DynamicModule;
  static forRootAsync(options: DextUploadAsyncOptions<object>): DynamicModule {
    const controller = createCompressController();
    const providers: Provider[] = [
      ...optionProviders(options),
      {
        provide: OPTIONS,
        inject: [GIVEN_OPTIONS],
        useFactory: (given: Options) => {
          checkOptions('DextUploadModule', given, MODULE_SCHEMA);
          return given;
        },
      },
      {
        provide: COMPRESS_CONTROLLER,
        // The services come first, in case a guard uses them.
        inject: [OPTIONS, ModuleRef, StorageService, DownloadService, CompressService],
        useFactory: async (given: Options, moduleRef: ModuleRef) => {
          if (!given.compress) return null;
          mountCompressRoutes(controller, given);
          await instantiateEnhancers(controller, moduleRef);
          return controller;
        },
      },
    ];
    return { ...assemble(providers, controller), imports: options.imports ?? [] };
  }
}

function assemble(providers: Provider[], controller?: Type<object>): DynamicModule {
  return {
    module: DextUploadModule,
    global: true,
    controllers: controller ? [controller] : [],
    providers: [
      ...providers,
      {
        provide: UploadEngine,
        inject: [OPTIONS],
        useFactory: (options: Options) =>
          new UploadEngine(options, {
            keepsX5Fields: false,
            report,
            warn,
            statusOf,
            translate: toException,
          }),
      },
      { provide: APP_INTERCEPTOR, useClass: DextUploadInterceptor },
      StorageService,
      DownloadService,
      CompressService,
      CurrentAdapter,
      UploadRoutes,
      Installer,
    ],
    exports: [StorageService, DownloadService, CompressService],
  };
}

function optionProviders({
  useFactory,
  inject,
  useClass,
  useExisting,
}: DextUploadAsyncOptions<object>): Provider[] {
  if (useFactory) return [{ provide: GIVEN_OPTIONS, useFactory, inject }];
  const source = useClass ?? useExisting;
  if (!source) throw new TypeError('forRootAsync needs useFactory, useClass or useExisting.');
  const create = (factory: DextUploadOptionsFactory<object>) => factory.createDextUploadOptions();
  return [
    ...(useClass ? [useClass] : []),
    { provide: GIVEN_OPTIONS, useFactory: create, inject: [source] },
  ];
}
