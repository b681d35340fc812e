import { unescape } from 'node:querystring';
import { RequestMethod } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { pathToRegexp } from 'path-to-regexp';
import { pathOf } from '../../http/urls.js';
import type { AppHandler } from '../app-handlers.js';
import { METHOD, MODULE_PATH, PATH, VERSION } from '../metadata-keys.js';
import { mountedPaths, type RouteParts } from '../mounted-paths.js';

export function methodOf({ handler }: AppHandler): RequestMethod | undefined {
  return Reflect.getMetadata(METHOD, handler) as RequestMethod | undefined;
}

/** The paths at which Nest serves a handler. Prefix and versions are known only once it starts. */
export function patternsOf(
  route: AppHandler,
  config: ApplicationConfig,
  { applicationId }: ModulesContainer,
): RegExp[] {
  const { module, controller, handler } = route;
  const read = (key: string, target: object): unknown => Reflect.getMetadata(key, target);
  const parts = {
    modulePath: read(MODULE_PATH + applicationId, module) ?? read(MODULE_PATH, module),
    // Nest takes a list of paths too.
    ctrlPath: read(PATH, controller),
    methodPath: read(PATH, handler),
    controllerVersion: read(VERSION, controller) ?? config.getVersioning()?.defaultVersion,
    methodVersion: read(VERSION, handler),
  } as RouteParts;
  return mountedPaths(config, parts, methodOf(route)).map(toPattern);
}

/** Fastify's paths, and those from before Nest 11, have three things that path-to-regexp lacks. */
export function toPattern(path: string): RegExp {
  const modern = path
    .replace(/(:\w+)\([^/]*\)/g, '$1')
    .replace(/(\/:\w+)\?/g, '{$1}')
    .replace(/\(\.\*\)|\*(?!\w)/g, '{*rest}');
  return pathToRegexp(modern).regexp;
}

/** Some routers compare the path as it was sent, and others decode it first. */
export function matches(patterns: RegExp[], url: string): boolean {
  const path = pathOf(url);
  return patterns.some((pattern) => pattern.test(path) || pattern.test(unescape(path)));
}
