import { Inject, Injectable, type OnModuleInit, type Type } from '@nestjs/common';
import { DiscoveryService, ModuleRef, ModulesContainer } from '@nestjs/core';
import { bareName } from '../../common/x5-fields.js';
import { UploadEngine, type UploadRoute } from '../../core/engine.js';
import { mergeRules, type RulesLayer } from '../../rules/route-rules.js';
import type { UploadRules } from '../../rules/upload-rules.js';
import { handlersIn } from '../app-handlers.js';
import { OPTIONS } from '../dext-upload.options.js';
import { PARAMETERS } from '../metadata-keys.js';
import type { HooksRule } from '../public-types.js';
import { filesOf, firstFileOf, RULES, TAKES_FILES } from './dext-upload.decorators.js';
import { rulesOfProvider } from './hooks-provider.js';

type StatedRules = UploadRules & HooksRule;
type Parameters = Record<string, { factory?: unknown; data?: unknown }>;

// How Nest names a parameter that is @Req().
const REQUEST_PARAMETER = /^0:/;

/** Metadata of a handler: a function that hears the route's rules once they are merged. */
export const ON_RULES = 'nestjs-dext-upload:on-rules';
export type RulesListener = (rules: UploadRules) => void;

/** Knows which handlers take uploads, and by what rules. */
@Injectable()
export class UploadRoutes implements OnModuleInit {
  // By controller first, because subclasses share an inherited handler.
  #known = new WeakMap<Type, Map<object, UploadRoute | undefined>>();
  #hasProviders = false;
  readonly #providerRules = new Map<Type, RulesLayer>();

  constructor(
    @Inject(OPTIONS) private readonly moduleRules: StatedRules,
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(ModuleRef) private readonly moduleRef: ModuleRef,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {}

  /** Only now do the providers of hooks exist. A route whose rules are at fault stops the start-up. */
  onModuleInit(): void {
    this.#hasProviders = true;
    this.#known = new WeakMap();
    this.#providerRules.clear();
    for (const { controller, handler } of handlersIn(this.modules)) {
      const route = this.find(controller, handler);
      if (route) this.engine.addRoute(route, route.rules.routeName ?? '');
    }
  }

  find(controller: Type<object>, handler: { name: string }): UploadRoute | undefined {
    const routes = this.#known.get(controller) ?? new Map<object, UploadRoute | undefined>();
    if (!routes.has(handler)) {
      this.#known.set(controller, routes.set(handler, this.#resolve(controller, handler)));
    }
    return routes.get(handler);
  }

  /** The module's rules and then these, each after the rules of the provider that it names. */
  layersFor(stated: StatedRules[], caller: string): RulesLayer[] {
    return [this.moduleRules, ...stated].flatMap((layer) =>
      layer.hooks ? [this.#rulesOf(layer.hooks, caller), layer] : [layer],
    );
  }

  /** Rules on a controller claim no handler: one of them may use Nest's own FileInterceptor. */
  #resolve(controller: Type<object>, handler: { name: string }): UploadRoute | undefined {
    const rulesOn = (target: object) =>
      Reflect.getMetadata(RULES, target) as StatedRules | undefined;
    const prototype = controller.prototype as object;
    // Tracing tools hand Nest a wrapper, which keeps only the method's name.
    const method = nameIn(prototype, handler) ?? handler.name;
    if (!rulesOn(handler) && !Reflect.hasMetadata(TAKES_FILES, prototype, method)) return undefined;
    const parameters = (Reflect.getMetadata(PARAMETERS, controller, method) ?? {}) as Parameters;
    const routeName = `${controller.name}.${method}`;
    const stated = [rulesOn(controller) ?? {}, rulesOn(handler) ?? {}];
    const rules = mergeRules(
      this.#hasProviders ? this.layersFor(stated, routeName) : [this.moduleRules, ...stated],
    );
    (Reflect.getMetadata(ON_RULES, handler) as RulesListener | undefined)?.(rules);
    return {
      rules: { ...rules, routeName, handlerFields: fieldsNamedBy(parameters) },
      seesRequest: Object.keys(parameters).some((name) => REQUEST_PARAMETER.test(name)),
    };
  }

  #rulesOf(provider: Type, caller: string): RulesLayer {
    const rules =
      this.#providerRules.get(provider) ??
      rulesOfProvider(this.moduleRef, new DiscoveryService(this.modules), provider, caller);
    this.#providerRules.set(provider, rules);
    return rules;
  }
}

/** Gives `undefined` if a parameter takes any field, or if the handler leaves its files to hooks. */
function fieldsNamedBy(parameters: Parameters): Set<string> | undefined {
  const fields = Object.values(parameters)
    .filter(({ factory }) => factory === filesOf || factory === firstFileOf)
    .map(({ data }) => (typeof data === 'string' ? bareName(data) : ''));
  return fields.length === 0 || fields.includes('') ? undefined : new Set(fields);
}

function nameIn(prototype: object | null, handler: object): string | undefined {
  if (!prototype) return undefined;
  const methods = Object.entries(Object.getOwnPropertyDescriptors(prototype));
  const name = methods.find(([, { value }]) => value === handler)?.[0];
  return name ?? nameIn(Object.getPrototypeOf(prototype) as object | null, handler);
}
