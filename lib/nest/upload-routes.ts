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
  #resolve(controller: Type<object>, handler: { name: string }): RouteRules | undefined {
    const rulesOn = (target: object) =>
      Reflect.getMetadata(RULES, target) as UploadRules | undefined;
    const prototype = controller.prototype as object;
    // Tracing tools hand Nest a wrapper, which keeps only the method's name.
    const method = nameIn(prototype, handler) ?? handler.name;
    if (!rulesOn(handler) && !Reflect.hasMetadata(TAKES_FILES, prototype, method)) return undefined;
    return mergeRules([this.moduleRules, rulesOn(controller) ?? {}, rulesOn(handler) ?? {}]);
  }
}

function nameIn(prototype: object | null, handler: object): string | undefined {
  if (!prototype) return undefined;
  const methods = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  const name = methods.find(([, { value }]) => value === handler)?.[0];
  return name ?? nameIn(Object.getPrototypeOf(prototype) as object | null, handler);
}
