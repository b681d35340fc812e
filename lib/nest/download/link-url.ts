import type { ApplicationConfig } from '@nestjs/core';
import { pathOf } from '../../http/urls.js';
import type { Address } from '../adapters/adapter.js';

export const LINK_PARAMETER = 'compresskey';

export const ownPath = ({ base, url }: Address) => base + pathOf(url);

/** The path of a route that has no version, under the app's global prefix. */
export function mountedPath(config: ApplicationConfig, address: Address, route: string): string {
  const { exclude = [] } = config.getGlobalPrefixOptions();
  const isExcluded = exclude.some(({ pathRegex }) => pathRegex.test(`/${route}`));
  const prefix = (isExcluded ? '' : config.getGlobalPrefix()).replace(
    /:(\w+)/g,
    (_, name: string) => encodeURIComponent(String(address.params[name] ?? '')),
  );
  return `${address.base}/${prefix}/${route}`.replace(/\/{2,}/g, '/');
}

export function linkUrl(root: string, path: string, key: string): string {
  return `${root.replace(/\/+$/, '')}/${path.replace(/^\/+/, '')}?${LINK_PARAMETER}=${key}`;
}
