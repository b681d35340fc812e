import type { IncomingMessage } from 'node:http';
import { RequestMethod } from '@nestjs/common';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { tusEndpointOf, tusUploadRouteOf } from '../../tus/tus-url.js';
import { matches, toPattern } from './route-patterns.js';

const TAKES_TUS = 'nestjs-dext-upload:takes-tus';
// The key under which Nest keeps Fastify's @RouteSchema.
const ROUTE_SCHEMA = '__fastify_route_schema__';
// The method of middleware that is bound to a path alone.
const ANY_METHOD = -1 as RequestMethod;

type Handler = (...args: unknown[]) => unknown;

/**
 * Gives each tus handler a GET route at its uploads' URLs, for requests without `Tus-Resumable`.
 * It has the handler's guards and interceptors, and nothing that the app has bound to POST.
 */
export class GetRoutes {
  /** The paths of the Nest middleware that a POST can meet. */
  readonly #middleware = new Map<unknown, { isPostOnly: boolean; patterns: RegExp[] }>();
  /** Requests that have met middleware with an `exclude()`, which may have let them by. */
  readonly #perhapsExcluded = new WeakSet<object>();

  /** Call it before Nest registers its middleware and routes. */
  install(host: AbstractHttpAdapter, tusHandlers: object[]): void {
    // Nest copies a handler's metadata to the function that it registers.
    for (const handler of tusHandlers) Reflect.defineMetadata(TAKES_TUS, true, handler);
    const isFastify = host.getType() === 'fastify';
    for (const method of ['post', 'all'] as const) {
      const register = host[method].bind(host) as Handler;
      host[method] = (...args: unknown[]) => {
        const [path, handler] = args as [string, Handler | undefined];
        const takesTus = typeof handler === 'function' && Reflect.hasMetadata(TAKES_TUS, handler);
        // Fastify allows nothing after a wildcard or an optional parameter.
        if (takesTus && !(isFastify && /[*?]/.test(path)))
          withoutSchema(handler, () => host.get(tusUploadRouteOf(path), handler));
        return register(...args);
      };
    }
    // Elsewhere, middleware that is bound to a path alone also runs below it.
    const methods = [RequestMethod.POST, RequestMethod.ALL, ...(isFastify ? [ANY_METHOD] : [])];
    this.#watchMiddleware(host, methods);
    this.#watchExclusions(host);
  }

  /** Whether a GET of this upload may have missed middleware of its endpoint, such as a login's. */
  skipsMiddleware(req: IncomingMessage, url: string): boolean {
    if (this.#perhapsExcluded.has(req)) return true;
    const endpoint = tusEndpointOf(url) ?? url;
    return [...this.#middleware.values()].some(
      ({ isPostOnly, patterns }) =>
        matches(patterns, endpoint) && (isPostOnly || !matches(patterns, url)),
    );
  }

  /**
   * Nest tells nobody what middleware excludes. But before the guards, it asks the adapter for a
   * request's URL only in order to compare that with such a list.
   */
  #watchExclusions(host: AbstractHttpAdapter): void {
    const getUrl = host.getRequestUrl.bind(host);
    host.getRequestUrl = (req: IncomingMessage): unknown => {
      if (req.method === 'GET') this.#perhapsExcluded.add(req);
      return getUrl(req);
    };
  }

  #watchMiddleware(host: AbstractHttpAdapter, methods: RequestMethod[]): void {
    const createFactory = host.createMiddlewareFactory.bind(host);
    host.createMiddlewareFactory = async (method) => {
      const register = await createFactory(method);
      if (!methods.includes(method)) return register;
      return (path, middleware): unknown => {
        const { patterns = [] } = this.#middleware.get(middleware) ?? {};
        const isPostOnly = method === RequestMethod.POST;
        this.#middleware.set(middleware, { isPostOnly, patterns: [...patterns, patternOf(path)] });
        return register(path, middleware);
      };
    };
  }
}

/** The schema describes the POST, and Fastify does not start if a GET has one for its body. */
function withoutSchema(handler: object, register: () => unknown): void {
  const schema: unknown = Reflect.getMetadata(ROUTE_SCHEMA, handler);
  Reflect.defineMetadata(ROUTE_SCHEMA, undefined, handler);
  register();
  Reflect.defineMetadata(ROUTE_SCHEMA, schema, handler);
}

/** A path that only the adapter can read is taken to match everything. */
function patternOf(path: string): RegExp {
  try {
    return toPattern(path.replace(/\/?\$?$/, ''));
  } catch {
    return /^/;
  }
}
