import { Scope, type Type } from '@nestjs/common';
import type { DiscoveryService, ModuleRef } from '@nestjs/core';
import { hookId } from '../../rules/hook-id.js';
import type { RulesLayer } from '../../rules/route-rules.js';
import type { UploadHooks } from '../public-types.js';

type Provider = ReturnType<DiscoveryService['getProviders']>[number];

const HOOK_NAMES: (keyof UploadHooks)[] = [
  'owner',
  'quotaOwner',
  'quota',
  'limits',
  'language',
  'naming',
  'beforeUpload',
  'onProgress',
  'afterUpload',
];

/** The rules that a `hooks` provider's methods stand for. `route` is for messages. */
export function rulesOfProvider(
  moduleRef: ModuleRef,
  discovery: DiscoveryService,
  token: Type,
  route: string,
): RulesLayer {
  const instance = find(moduleRef, token, route);
  const hooks = HOOK_NAMES.flatMap((name) => {
    const method = instance[name];
    return typeof method === 'function' ? [[name, method.bind(instance)] as const] : [];
  });
  const provider = discovery.getProviders().find((each) => each.instance === instance);
  const afterUploadId = hookId(provider ? partsOf(provider, new Set()) : [instance]);
  return { ...(Object.fromEntries(hooks) as RulesLayer), afterUploadId };
}

function find(moduleRef: ModuleRef, token: Type, route: string) {
  const unfit = (advice: string, options?: ErrorOptions) =>
    new TypeError(`${route} takes its hooks from ${token.name}, which ${advice}.`, options);
  let scope: Scope;
  try {
    ({ scope } = moduleRef.introspect(token));
  } catch (cause) {
    throw unfit("no module provides. Add it to a module's providers", { cause });
  }
  if (scope !== Scope.DEFAULT)
    throw unfit('is not a singleton. Give it the default scope: each hook gets the request');
  return moduleRef.get<Partial<Record<string, () => unknown>>>(token, { strict: false });
}

/** The classes and values that Nest has built a provider from. One class can get other settings. */
function partsOf(provider: Provider, seen: Set<Provider>): unknown[] {
  if (provider.isNotMetatype) return [provider.instance];
  if (seen.has(provider)) return [provider.metatype];
  seen.add(provider);
  const properties = provider.getPropertiesMetadata() ?? [];
  const injected = [
    ...(provider.getCtorMetadata() ?? []),
    ...properties.map(({ wrapper }) => wrapper),
  ];
  // An optional dependency that is missing leaves a hole.
  return [provider.metatype, ...injected.flatMap((each) => (each ? partsOf(each, seen) : [null]))];
}
