import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { Exchange, wasRerouted } from '../../http/exchange.js';
import { isParsedType, isPlainForm, mediaTypeOf } from '../../http/media-type.js';
import { PLAIN_TEXT } from '../../http/replies.js';
import { report } from '../dext-upload.exception.js';
import type { Adapter, EarlyWork } from './adapter.js';
import type {
  Fastify,
  FastifyReply,
  FastifyRequest,
  ParserRegistry,
  PayloadHook,
} from './fastify-types.js';

const NO_BODY = {
  'content-type': undefined,
  'content-length': undefined,
  'transfer-encoding': undefined,
};

const realHeaders = new WeakMap<FastifyRequest, IncomingHttpHeaders>();
const textReplacers = new WeakMap<FastifyReply, (body: unknown) => string | undefined>();

export const fastifyAdapter: Adapter<FastifyRequest, FastifyReply> = {
  install(host, work) {
    const fastify = host.getInstance<Fastify>();
    leaveBodiesUnread(fastify);
    fastify.addHook('preSerialization', (_request, reply, body, done) => {
      const text = textReplacers.get(reply)?.(body);
      if (text !== undefined) reply.type(PLAIN_TEXT).serializer(String);
      done(null, text ?? body);
    });
    if (work.reroute) rerouteFirst(host, work.reroute);
  },

  async markRoutes({ uploadHandlers, compress }) {
    const { RouteConfig } = await importPlatform();
    const configure = (handler: object, config: object) => {
      const own = Reflect.getMetadata(RouteConfig({}).KEY, handler) as object | undefined;
      RouteConfig({ ...own, ...config })({}, '', { value: handler });
    };
    for (const { handler, seesRequest } of uploadHandlers)
      configure(handler, { dextBody: 'upload', dextSeesRequest: seesRequest });
    if (compress) configure(compress.handler, { dextBody: 'compress' });
  },

  unwrap: (request) => request.raw,

  exchangeOf(reply) {
    const { request, raw: res } = reply;
    return Exchange.of({
      req: request.raw,
      res,
      appRequest: request,
      url: request.url,
      origin: () => originOf(request),
      replyHeaders: () => reply.getHeaders(),
      takeOver() {
        // CORS plugins and guards put their headers on Fastify's reply, not on the response.
        for (const [name, value] of Object.entries(reply.getHeaders())) {
          if (value !== undefined) res.setHeader(name, value);
        }
        reply.hijack();
        // Nest will still reply, and Fastify would log a warning each time.
        reply.send = () => reply;
      },
    });
  },

  addressOf: (request) => ({
    origin: originOf(request),
    base: '',
    url: request.url,
    params: request.params,
  }),

  replaceJson: (reply, toText) => void textReplacers.set(reply, toText),
};

const originOf = ({ protocol, host }: FastifyRequest) => `${protocol}://${host}`;

/**
 * Fastify refuses a body that it has no parser for, and a parser would serve every route. So on our
 * routes it is shown a request without a body, for just as long as it looks for a parser.
 */
function leaveBodiesUnread(fastify: Fastify): void {
  const registry = parserRegistryOf(fastify);
  const isForParser = (headers: IncomingHttpHeaders, seesRequest: unknown) => {
    const type = mediaTypeOf(headers);
    if (type === '' || type.startsWith('multipart') || 'tus-resumable' in headers) return false;
    // Fastify reads text unasked, and a file that was sent as such would be lost with a 200.
    if (type === 'text/plain' && !seesRequest) return !!registry?.existingParser?.(type);
    return isParsedType(type) || fastify.hasContentTypeParser(type);
  };

  fastify.addHook('onRoute', (route) => {
    const kind = route.config?.dextBody;
    const hideBody: PayloadHook = (request, _reply, payload, done) => {
      const { headers } = request;
      const isOurs =
        kind === 'compress'
          ? isPlainForm(headers)
          : !isForParser(headers, route.config?.dextSeesRequest);
      if (isOurs || wasRerouted(request.raw)) {
        realHeaders.set(request, headers);
        request.headers = NO_BODY;
      }
      done(null, payload);
    };
    if (kind) route.preParsing = [route.preParsing ?? [], hideBody].flat();
  });
  fastify.addHook('preValidation', (request, _reply, done) => {
    const headers = realHeaders.get(request);
    if (headers) request.headers = headers === request.raw.headers ? undefined : headers;
    done();
  });
}

/** `hasContentTypeParser` counts the built-in text parser too. Only Fastify's registry tells it from the app's. */
function parserRegistryOf(fastify: Fastify): ParserRegistry | undefined {
  const key = Object.getOwnPropertySymbols(fastify).find(
    ({ description }) => description === 'fastify.contentTypeParser',
  );
  const registry = (key && Reflect.get(fastify, key)) as ParserRegistry | undefined;
  if (!registry?.existingParser) {
    const effect =
      'An upload route will refuse a text/plain body, even if the app has a parser for it.';
    report(
      'This version of Fastify keeps its parsers where DextUploadModule cannot find them',
      effect,
    );
  }
  return registry;
}

/** The `try` lets a bundler build an app that is on another adapter, and so lacks the package. */
async function importPlatform() {
  try {
    return await import('@nestjs/platform-fastify');
  } catch (cause) {
    throw new Error('DextUploadModule cannot load @nestjs/platform-fastify.', { cause });
  }
}

/** Fastify chooses a route before any hook runs. */
function rerouteFirst(host: AbstractHttpAdapter, reroute: Required<EarlyWork>['reroute']): void {
  const fastify = host.getInstance<Fastify>();
  fastify.server.prependListener('request', reroute);
  // `inject`, and the second server that `localhost` gets, pass that listener by.
  host.use((req: IncomingMessage, res: ServerResponse, next: () => void) =>
    reroute(req, res) ? fastify.routing(req, res) : next(),
  );
}
