import type { ApplicationConfig } from '@nestjs/core';
import type { Request } from 'express';

export const LINK_PARAMETER = 'compresskey';

export const ownPath = (req: Request) => req.baseUrl + req.path;

/** The path of a route that has no version, under the app's global prefix. */
export function mountedPath(config: ApplicationConfig, req: Request, route: string): string {
  const { exclude = [] } = config.getGlobalPrefixOptions();
  const isExcluded = exclude.some(({ pathRegex }) => pathRegex.test(`/${route}`));
  const prefix = (isExcluded ? '' : config.getGlobalPrefix()).replace(
    /:(\w+)/g,
    (_, name: string) => encodeURIComponent(String(req.params[name] ?? '')),
  );
  return `${req.baseUrl}/${prefix}/${route}`.replace(/\/{2,}/g, '/');
}

/** `req.protocol` and `req.host` follow Express's `trust proxy` setting. */
export function linkUrl(req: Request, publicUrl: string | undefined, path: string, key: string) {
  const base = publicUrl?.replace(/\/+$/, '') ?? `${req.protocol}://${req.host}`;
  return `${base}/${path.replace(/^\/+/, '')}?${LINK_PARAMETER}=${key}`;
}
