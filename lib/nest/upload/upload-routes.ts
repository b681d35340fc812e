import { Inject, Injectable, type Type } from '@nestjs/common';
import type { UploadRoute } from '../../core/engine.js';
import { mergeRules } from '../../rules/route-rules.js';
import type { UploadRules } from '../../rules/upload-rules.js';
import { RULES, TAKES_FILES } from './dext-upload.decorators.js';
import { OPTIONS } from '../dext-upload.options.js';
import { PARAMETERS } from '../metadata-keys.js';

// How Nest names a parameter that is @Req().
const REQUEST_PARAMETER = /^0:/;

/** Metadata of a handler: a function that hears the route's rules once they are merged. */
export const ON_RULES = 'nestjs-dext-upload:on-rules';
export type RulesListener = (rules: UploadRules) => void;

/** Knows which handlers take uploads, and by what rules. */
@Injectable()
export class UploadRoutes {
  // By controller first, because subclasses share an inherited handler.
  readonly #known = new WeakMap<Type, Map<object, UploadRoute | undefined>>();

  constructor(@Inject(OPTIONS) private readonly moduleRules: UploadRules) {}

  find(controller: Type<object>, handler: { name: string }): UploadRoute | undefined {
    const routes = this.#known.get(controller) ?? new Map<object, UploadRoute | undefined>();
    if (!routes.has(handler)) {
      this.#known.set(controller, routes.set(handler, this.#resolve(controller, handler)));
    }
    return routes.get(handler);
  }

  /** Rules on a controller claim no handler: one of them may use Nest's own FileInterceptor. */
  #resolve(controller: Type<object>, handler: { name: string }): UploadRoute | undefined {
    const rulesOn = (target: object) =>
      Reflect.getMetadata(RULES, target) as UploadRules | undefined;
    const prototype = controller.prototype as object;
    // Tracing tools hand Nest a wrapper, which keeps only the method's name.
    const method = nameIn(prototype, handler) ?? handler.name;
    if (!rulesOn(handler) && !Reflect.hasMetadata(TAKES_FILES, prototype, method)) return undefined;
    const parameters = (Reflect.getMetadata(PARAMETERS, controller, method) ?? {}) as object;
    const rules = mergeRules([this.moduleRules, rulesOn(controller) ?? {}, rulesOn(handler) ?? {}]);
    (Reflect.getMetadata(ON_RULES, handler) as RulesListener | undefined)?.(rules);
    return {
      rules: { ...rules, routeName: `${controller.name}.${method}` },
      seesRequest: Object.keys(parameters).some((name) => REQUEST_PARAMETER.test(name)),
    };
  }
}

function nameIn(prototype: object | null, handler: object): string | undefined {
  if (!prototype) return undefined;
  const methods = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  const name = methods.find(([, { value }]) => value === handler)?.[0];
  return name ?? nameIn(Object.getPrototypeOf(prototype) as object | null, handler);
}
