import type { RequestMethod } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { RoutePathFactory } from '@nestjs/core/router/route-path-factory.js';

export type RouteParts = Parameters<RoutePathFactory['create']>[0];

/** The paths at which Nest serves a route, one for each version, under the app's global prefix. */
export function mountedPaths(
  config: ApplicationConfig,
  parts: RouteParts,
  method: RequestMethod | undefined,
): string[] {
  const app = { globalPrefix: config.getGlobalPrefix(), versioningOptions: config.getVersioning() };
  return new RoutePathFactory(config).create({ ...app, ...parts }, method);
}
