import type { Type } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { hookId } from '../../rules/hook-id.js';
import type { RulesLayer } from '../../rules/route-rules.js';
import type { UploadHooks } from '../public-types.js';

const HOOK_NAMES: (keyof UploadHooks)[] = [
  'owner',
  'quota',
  'limits',
  'language',
  'naming',
  'beforeUpload',
  'onProgress',
  'afterUpload',
];

/** The rules that a `hooks` provider's methods stand for. `route` is for messages. */
export function rulesOfProvider(moduleRef: ModuleRef, provider: Type, route: string): RulesLayer {
  const instance = find(moduleRef, provider, route);
  const hooks = HOOK_NAMES.flatMap((name) => {
    const method = instance[name];
    return typeof method === 'function' ? [[name, method.bind(instance)] as const] : [];
  });
  const { afterUpload } = instance;
  const afterUploadId = afterUpload && hookId(provider, String(afterUpload));
  return { ...(Object.fromEntries(hooks) as RulesLayer), afterUploadId };
}

function find(moduleRef: ModuleRef, provider: Type, route: string) {
  try {
    return moduleRef.get<Partial<Record<string, () => unknown>>>(provider, { strict: false });
  } catch (cause) {
    const advice = (cause as Error).constructor.name.includes('Scope')
      ? 'which is not a singleton. Give it the default scope: each hook gets the request'
      : "which no module provides. Add it to a module's providers";
    throw new TypeError(`${route} takes its hooks from ${provider.name}, ${advice}.`, { cause });
  }
}
