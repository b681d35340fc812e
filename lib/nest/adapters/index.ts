import { Inject, Injectable } from '@nestjs/common';
import { type AbstractHttpAdapter, HttpAdapterHost } from '@nestjs/core';
import type { Adapter } from './adapter.js';
import { expressAdapter } from './express.js';
import { fastifyAdapter } from './fastify.js';
import { nodeAdapter } from './node.js';

const ADAPTERS: Partial<Record<string, Adapter>> = {
  express: expressAdapter,
  node: nodeAdapter,
  fastify: fastifyAdapter,
};

export const findAdapter = (host: AbstractHttpAdapter) => ADAPTERS[host.getType()];

/** The adapter that the app runs on. */
@Injectable()
export class CurrentAdapter {
  constructor(@Inject(HttpAdapterHost) private readonly host: HttpAdapterHost) {}

  /** An application context has none, and its services may serve an Express app beside it. */
  get(): Adapter {
    const { httpAdapter } = this.host;
    const adapter = httpAdapter ? findAdapter(httpAdapter) : expressAdapter;
    if (adapter) return adapter;
    const name = `${httpAdapter.constructor.name} (type "${httpAdapter.getType()}")`;
    throw new TypeError(
      `DextUploadModule runs on ExpressAdapter, NodeAdapter and FastifyAdapter, but not on ${name}.`,
    );
  }
}
