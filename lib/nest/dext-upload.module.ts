import {
  ConfigurableModuleBuilder,
  type DynamicModule,
  Inject,
  Module,
  Optional,
  type Provider,
  type Type,
} from '@nestjs/common';
import { APP_INTERCEPTOR, ModuleRef } from '@nestjs/core';
import { UploadEngine } from '../core/engine.js';
import { CurrentAdapter } from './adapters/index.js';
import { COMPRESS_ROUTES } from './compress/compress.controller.js';
import { CompressService } from './compress/compress.service.js';
import { report, statusOf, toException, warn } from './dext-upload.exception.js';
import { DextUploadInterceptor } from './upload/dext-upload.interceptor.js';
import {
  checkModuleOptions,
  type DextUploadAsyncOptions,
  type DextUploadOptions,
  OPTIONS,
  type Options,
} from './dext-upload.options.js';
import { DownloadService } from './download/download.service.js';
import { LINK_ROUTES } from './download/link.controller.js';
import { Installer } from './installer.js';
import { mountRoutes, mountRoutesLate } from './module-routes.js';
import { ModuleRouter } from './module-router.js';
import { StorageService } from './storage.service.js';
import { UploadRoutes } from './upload/upload-routes.js';
import { UploadsService } from './uploads.service.js';

// Only its providers are used: `forRoot` itself has routes to add, and a type for the request.
const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN: GIVEN_OPTIONS } =
  new ConfigurableModuleBuilder<Options>().setFactoryMethodName('createDextUploadOptions').build();
const MODULE_ROUTES = [COMPRESS_ROUTES, LINK_ROUTES];

@Module({})
export class DextUploadModule {
  /** @internal */
  constructor(@Optional() @Inject(Installer) private readonly installer?: Installer) {}

  /** @internal Nest calls this once the app is set up, just before it registers the routes. */
  async configure(): Promise<void> {
    await this.installer?.beforeRouting();
  }

  static forRoot(options?: DextUploadOptions): DynamicModule;
  /** For hooks that take another request than Express's. */
  static forRoot<Req extends object>(options: DextUploadOptions<Req>): DynamicModule;
  static forRoot(options: Options = {}): DynamicModule {
    checkModuleOptions(options);
    // A factory, because Nest walks a value in search of lifecycle hooks and a module's identity.
    const providers: Provider[] = [{ provide: OPTIONS, useFactory: () => options }];
    const controllers = MODULE_ROUTES.flatMap((feature) => {
      const routes = feature.routesFor(options);
      const controller = routes ? mountRoutes(feature.createController(), routes) : null;
      providers.push({ provide: feature.token, useFactory: () => controller });
      return controller ?? [];
    });
    return assemble(providers, controllers);
  }

  static forRootAsync(options: DextUploadAsyncOptions): DynamicModule;
  static forRootAsync<Req extends object>(options: DextUploadAsyncOptions<Req>): DynamicModule;
  static forRootAsync(options: DextUploadAsyncOptions<object>): DynamicModule {
    if (!(options.useFactory ?? options.useClass ?? options.useExisting))
      throw new TypeError('forRootAsync needs useFactory, useClass or useExisting.');
    const providers: Provider[] = [
      ...ConfigurableModuleClass.registerAsync(options).providers!,
      { provide: OPTIONS, inject: [GIVEN_OPTIONS], useFactory: checkModuleOptions },
    ];
    const controllers = MODULE_ROUTES.map((feature) => {
      const controller = feature.createController();
      providers.push({
        provide: feature.token,
        // The services come first, in case a guard uses them.
        inject: [OPTIONS, ModuleRef, StorageService, DownloadService, CompressService],
        useFactory: (given: Options, moduleRef: ModuleRef) => {
          const routes = feature.routesFor(given);
          return routes ? mountRoutesLate(controller, routes, moduleRef) : null;
        },
      });
      return controller;
    });
    return { ...assemble(providers, controllers), imports: options.imports ?? [] };
  }
}

function assemble(providers: Provider[], controllers: Type<object>[]): DynamicModule {
  return {
    module: DextUploadModule,
    global: true,
    controllers,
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
      UploadsService,
      CurrentAdapter,
      UploadRoutes,
      ModuleRouter,
      Installer,
    ],
    exports: [StorageService, DownloadService, CompressService, UploadsService],
  };
}
