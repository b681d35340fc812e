import { RequestMethod } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { RoutePathFactory } from '@nestjs/core/router/route-path-factory.js';
import { pathOf } from '../../http/urls.js';
import type { Address } from '../adapters/adapter.js';
import { versionsUnder } from '../module-routes.js';

export const LINK_PARAMETER = 'compresskey';
/** The name of the wildcard that takes a file link's token and name. */
export const WILDCARD = 'link';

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

/** What every file link starts with: `publicUrl`, the global prefix, the version and `path`. */
export function fileLinkBase(
  config: ApplicationConfig,
  { path, publicUrl = '' }: { path: string; publicUrl?: string },
): string {
  const versioningOptions = config.getVersioning();
  const parts = {
    globalPrefix: config.getGlobalPrefix(),
    methodPath: `${path}/*`,
    controllerVersion: versionsUnder(versioningOptions),
    versioningOptions,
  } as const;
  const [route] = new RoutePathFactory(config).create(parts, RequestMethod.GET);
  const base = route!.slice(0, -1);
  if (/[:*{]/.test(base)) {
    throw new TypeError(
      `DextUploadModule: links cannot be served at ${base}, since createLink has no request to take ` +
        `parameters from. Keep them out of links.path, and give setGlobalPrefix { exclude: ['${path}/*${WILDCARD}'] }.`,
    );
  }
  return publicUrl.replace(/\/+$/, '') + base;
}

/** Also encodes what would end the URL in a quoted attribute, in CSS or in Markdown. */
export const encodeSegment = (text: string) =>
  encodeURIComponent(text).replace(
    /[!'()*]/g,
    (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`,
  );
