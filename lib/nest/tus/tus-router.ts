import type { IncomingMessage, ServerResponse } from 'node:http';
import { unescape } from 'node:querystring';
import { rememberAsSent, wasRerouted } from '../../http/exchange.js';
import { pathOf } from '../../http/urls.js';
import { tusEndpointOf } from '../../tus/tus-url.js';

/**
 * Routes each request about a tus upload as a POST of its endpoint. So the app has no new route, and
 * its middleware, guards, parameters and versions work as they do for that POST.
 */
export class TusRouter {
  /** The paths of the handlers that take tus. */
  endpoints: RegExp[] = [];
  /** Where the app answers OPTIONS itself. */
  ownOptions: RegExp[] = [];

  /** Says whether it has changed the request. */
  readonly reroute = (
    req: IncomingMessage & { originalUrl?: string },
    res: ServerResponse,
  ): boolean => {
    const url = req.url ?? '';
    const target = this.#targetOf(req, url);
    const isCreation = req.method === 'POST' && 'tus-resumable' in req.headers;
    if (!(target || isCreation) || !matches(this.endpoints, target ?? url)) return false;
    // This early, so that a middleware's refusal has it too.
    res.setHeader('Tus-Resumable', '1.0.0');
    if (!target) return false;

    // It is longer than `url` where the app is mounted in another.
    const fullUrl = req.originalUrl ?? url;
    rememberAsSent(req, fullUrl);
    req.method = 'POST';
    req.url = target;
    if (req.originalUrl) req.originalUrl = tusEndpointOf(fullUrl) ?? fullUrl;
    return true;
  };

  #targetOf(req: IncomingMessage, url: string): string | undefined {
    if (wasRerouted(req)) return undefined;
    if (req.method !== 'OPTIONS') return tusEndpointOf(url);
    const isPreflight = 'access-control-request-method' in req.headers;
    return isPreflight || matches(this.ownOptions, url) ? undefined : (tusEndpointOf(url) ?? url);
  }
}

/** Some routers compare the path as it was sent, and others decode it first. */
function matches(patterns: RegExp[], url: string): boolean {
  const path = pathOf(url);
  return patterns.some((pattern) => pattern.test(path) || pattern.test(unescape(path)));
}
