import { type DynamicModule, Module, type Provider, type Type } from '@nestjs/common';
import { APP_INTERCEPTOR, ModuleRef } from '@nestjs/core';
import { checkOptions } from '../core/check-options.js';
import { UploadEngine } from '../core/engine.js';
import { CompressForm } from './compress-form.js';
import {
  createCompressController,
  instantiateEnhancers,
  mountCompressRoutes,
} from './compress.controller.js';
import { CompressService } from './compress.service.js';
import { report, statusOf, toException } from './dext-upload.exception.js';
import { DextUploadInterceptor } from './dext-upload.interceptor.js';
import {
  type DextUploadAsyncOptions,
  type DextUploadOptions,
  type DextUploadOptionsFactory,
  MODULE_SCHEMA,
  OPTIONS,
} from './dext-upload.options.js';
import { DownloadService } from './download.service.js';

const GIVEN_OPTIONS = Symbol('DextUploadOptions, unchecked');

@Module({})
export class DextUploadModule {
  static forRoot(options: DextUploadOptions = {}): DynamicModule {
    checkOptions('DextUploadModule', options, MODULE_SCHEMA);
    const controller = options.compress && createCompressController();
    if (controller) mountCompressRoutes(controller, options);
    // A factory, because Nest walks a value in search of lifecycle hooks and a module's identity.
    return assemble([{ provide: OPTIONS, useFactory: () => options }], controller);
  }

  static forRootAsync(options: DextUploadAsyncOptions): DynamicModule {
    const controller = createCompressController();
    const providers: Provider[] = [
      ...optionProviders(options),
      {
        provide: OPTIONS,
        inject: [GIVEN_OPTIONS],
        useFactory: (given: DextUploadOptions) => {
          checkOptions('DextUploadModule', given, MODULE_SCHEMA);
          return given;
        },
      },
      {
        provide: Symbol('DextCompressRoutes'),
        // The services come first, in case a guard uses them.
        inject: [OPTIONS, ModuleRef, DownloadService, CompressService],
        useFactory: async (given: DextUploadOptions, moduleRef: ModuleRef) => {
          if (!given.compress) return;
          mountCompressRoutes(controller, given);
          await instantiateEnhancers(controller, moduleRef);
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
        useFactory: (options: DextUploadOptions) =>
          new UploadEngine(options, {
            keepsX5Fields: false,
            report,
            statusOf,
            translate: toException,
          }),
      },
      { provide: APP_INTERCEPTOR, useClass: DextUploadInterceptor },
      DownloadService,
      CompressService,
      CompressForm,
    ],
    exports: [DownloadService, CompressService],
  };
}

function optionProviders({
  useFactory,
  inject,
  useClass,
  useExisting,
}: DextUploadAsyncOptions): Provider[] {
  if (useFactory) return [{ provide: GIVEN_OPTIONS, useFactory, inject }];
  const source = useClass ?? useExisting;
  if (!source) throw new TypeError('forRootAsync needs useFactory, useClass or useExisting.');
  const create = (factory: DextUploadOptionsFactory) => factory.createDextUploadOptions();
  return [
    ...(useClass ? [useClass] : []),
    { provide: GIVEN_OPTIONS, useFactory: create, inject: [source] },
  ];
}
