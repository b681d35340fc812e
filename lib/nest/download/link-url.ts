import { RequestMethod, VERSION_NEUTRAL } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { pathOf } from '../../http/urls.js';
import type { Address } from '../adapters/adapter.js';
import { versionsUnder } from '../module-routes.js';
import { mountedPaths, type RouteParts } from '../mounted-paths.js';

export const LINK_PARAMETER = 'compresskey';
/** The name of the wildcard that takes a file link's token and name. */
export const WILDCARD = 'link';

export const ownPath = ({ base, url }: Address) => base + pathOf(url);

/** The path of the module's zip route. It has no version, and the request fills the prefix's parameters. */
export function zipLinkPath(config: ApplicationConfig, address: Address, route: string): string {
  const parts: RouteParts = { methodPath: route, controllerVersion: VERSION_NEUTRAL };
  const [path = ''] = mountedPaths(config, parts, RequestMethod.GET);
  const valueOf = (_: string, name: string) =>
    encodeURIComponent(String(address.params[name] ?? ''));
  return (address.base + path.replace(/:(\w+)/g, valueOf)).replace(/\/{2,}/g, '/');
}

export function zipLinkUrl(root: string, path: string, token: string): string {
  return `${root.replace(/\/+$/, '')}/${path.replace(/^\/+/, '')}?${LINK_PARAMETER}=${token}`;
}

/** What every file link starts with: `publicUrl`, the global prefix, the version and `path`. */
export function fileLinkBase(
  config: ApplicationConfig,
  { path, publicUrl = '' }: { path: string; publicUrl?: string },
): string {
  const parts: RouteParts = {
    methodPath: `${path}/*`,
    controllerVersion: versionsUnder(config.getVersioning()),
  };
  const [route = ''] = mountedPaths(config, parts, RequestMethod.GET);
  const base = route.slice(0, -1);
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
