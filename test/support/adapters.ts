/** The adapter that this run of the end-to-end suites is on. See jest.config.js. */
export const ADAPTER = globalThis.ADAPTER ?? process.env.ADAPTER ?? 'express';

/** Takes NodeAdapter's and Fastify's options, of which Express gets `trustProxy`. */
export async function createAdapter(name = ADAPTER, options: any = {}) {
  if (name === 'node') return new (await import('@nestjs/platform-node')).NodeAdapter(options);
  if (name === 'fastify') {
    return new (await import('@nestjs/platform-fastify')).FastifyAdapter(options);
  }
  const adapter = new (await import('@nestjs/platform-express')).ExpressAdapter();
  if (options.trustProxy) adapter.set('trust proxy', options.trustProxy);
  return adapter;
}

export async function fileInterceptorOf(name) {
  const entry = name === 'fastify' ? 'fastify/multipart' : name;
  return (await import(`@nestjs/platform-${entry}`)).FileInterceptor;
}

/** Node's own request or response, which Fastify wraps. */
export const rawOf = (wrapped) => wrapped.raw ?? wrapped;
