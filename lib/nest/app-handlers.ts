import type { Type } from '@nestjs/common';
import { MetadataScanner, type ModulesContainer } from '@nestjs/core';

export interface AppHandler {
  module: Type;
  controller: Type<object>;
  handler: () => unknown;
}

/** Every method of every controller in the app. */
export function handlersIn(modules: ModulesContainer): AppHandler[] {
  const scanner = new MetadataScanner();
  return [...modules.values()].flatMap(({ metatype: module, controllers }) =>
    [...controllers.values()].flatMap(({ metatype }) => {
      const controller = metatype as Type<object>;
      const prototype = controller.prototype as Record<string, () => unknown>;
      return scanner
        .getAllMethodNames(prototype)
        .map((name) => ({ module, controller, handler: prototype[name]! }));
    }),
  );
}
