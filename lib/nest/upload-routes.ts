import type { ExecutionContext, Type } from '@nestjs/common';
import { mergeRules, type RouteRules } from '../rules/route-rules.js';
import type { UploadRules } from '../rules/upload-rules.js';
import { RULES, TAKES_FILES } from './dext-upload.decorators.js';

/** Knows which handlers take uploads, and by what rules. */
export class UploadRoutes {
  // By controller first, because subclasses share an inherited handler.
  readonly #known = new WeakMap<Type, Map<object, RouteRules | undefined>>();

  constructor(private readonly moduleRules: UploadRules) {}

  rulesFor(context: ExecutionContext): RouteRules | undefined {
    const controller = context.getClass<object>();
    const handler = context.getHandler();
    const routes = this.#known.get(controller) ?? new Map<object, RouteRules | undefined>();
    if (!routes.has(handler)) {
      this.#known.set(controller, routes.set(handler, this.#resolve(controller, handler)));
    }
    return routes.get(handler);
  }

  /** Rules on a controller claim no handler: one of them may use Nest's own FileInterceptor. */
  #resolve(controller: Type<object>, handler: object): RouteRules | undefined {
    const rulesOn = (target: object) =>
      Reflect.getMetadata(RULES, target) as UploadRules | undefined;
    if (!rulesOn(handler) && !takesFiles(controller.prototype as object, handler)) return undefined;
    return mergeRules([this.moduleRules, rulesOn(controller) ?? {}, rulesOn(handler) ?? {}]);
  }
}

function takesFiles(prototype: object | null, handler: object): boolean {
  if (!prototype) return false;
  const methods = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  const name = methods.find(([, { value }]) => value === handler)?.[0];
  if (name) return Reflect.hasMetadata(TAKES_FILES, prototype, name);
  return takesFiles(Object.getPrototypeOf(prototype) as object | null, handler);
}
