import type {
  IncomingHttpHeaders,
  IncomingMessage,
  OutgoingHttpHeaders,
  Server,
  ServerResponse,
} from 'node:http';

// As much of Fastify as we use. Its own types would have to be installed in every app.

export interface FastifyRequest {
  raw: IncomingMessage;
  body?: unknown;
  /** What is assigned here is laid over the real headers. */
  get headers(): IncomingHttpHeaders;
  set headers(overlay: IncomingHttpHeaders | undefined);
  protocol: string;
  host: string;
  url: string;
  params: Record<string, string>;
}

export interface FastifyReply {
  raw: ServerResponse;
  request: FastifyRequest;
  getHeaders(): OutgoingHttpHeaders;
  hijack(): void;
  send(): FastifyReply;
  type(type: string): FastifyReply;
  serializer(serialize: (payload: unknown) => string): FastifyReply;
}

type Hook = (request: FastifyRequest, reply: FastifyReply, done: () => void) => void;

export type PayloadHook = (
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: null, payload: unknown) => void,
) => void;

export interface FastifyRoute {
  config?: Record<string, unknown>;
  preParsing?: PayloadHook | PayloadHook[];
}

export interface ParserRegistry {
  existingParser?(type: string): boolean;
}

export interface Fastify {
  server: Server;
  routing(req: IncomingMessage, res: ServerResponse): void;
  hasContentTypeParser(type: string): boolean;
  addHook(name: 'onRoute', hook: (route: FastifyRoute) => void): void;
  addHook(name: 'preValidation', hook: Hook): void;
  addHook(name: 'preSerialization', hook: PayloadHook): void;
}
