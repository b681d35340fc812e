import { type Type, VERSION_NEUTRAL, type VersioningOptions, VersioningType } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { Options } from './dext-upload.options.js';
import { ENHANCERS, VERSION } from './metadata-keys.js';

/** The decorators of each of a controller's methods, starting with its @Get or @Post. */
type Routes = Record<string, MethodDecorator[]>;

type Versions = VersioningOptions['defaultVersion'];

/** Routes that the module serves itself, if an option asks for them. */
export interface ModuleRoutes {
  /** Provides the controller once its routes are mounted, or null if it has none. */
  token: symbol;
  /** A new class for each module, because routes are metadata on the class. It starts with none. */
  createController(): Type<object>;
  routesFor(options: Options): Routes | undefined;
}

export function mountRoutes(controller: Type<object>, routes: Routes): Type<object> {
  const prototype = controller.prototype as object;
  for (const [name, decorators] of Object.entries(routes)) {
    const original = Object.getOwnPropertyDescriptor(prototype, name);
    Object.defineProperty(prototype, name, Reflect.decorate(decorators, prototype, name, original));
  }
  return controller;
}

/**
 * Nest finds guard classes before async options exist, and silently skips one that it has not
 * found. So routes that are mounted late get instances instead.
 */
export async function mountRoutesLate(
  controller: Type<object>,
  routes: Routes,
  moduleRef: ModuleRef,
): Promise<Type<object>> {
  mountRoutes(controller, routes);
  for (const name of Object.keys(routes)) {
    const handler = (controller.prototype as Record<string, object>)[name]!;
    for (const key of Object.keys(ENHANCERS)) {
      const enhancers = (Reflect.getMetadata(key, handler) ?? []) as (Type<object> | object)[];
      const instances = enhancers.map((each) =>
        typeof each === 'function' ? moduleRef.create(each as Type<object>) : Promise.resolve(each),
      );
      Reflect.defineMetadata(key, await Promise.all(instances), handler);
    }
  }
  return controller;
}

/** X5 sends no version header, and nor does a followed link. A version in the path is optional. */
export function versionsUnder(versioning?: VersioningOptions): Versions {
  const inPath = versioning?.type === VersioningType.URI && versioning.defaultVersion;
  return inPath ? [...new Set(([inPath, VERSION_NEUTRAL] as const).flat())] : VERSION_NEUTRAL;
}

export function versionRoutes(controller: Type<object>, versioning?: VersioningOptions): void {
  Reflect.defineMetadata(VERSION, versionsUnder(versioning), controller);
}
