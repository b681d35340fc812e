import fastifyCompress from '@fastify/compress';
import fastifyCookie from '@fastify/cookie';
import fastifyHelmet from '@fastify/helmet';
import fastifySession from '@fastify/session';
import compression from 'compression';
import session from 'express-session';
import helmet from 'helmet';
import methodOverride from 'method-override';
import { pinoHttp } from 'pino-http';

const secret = 'a secret of at least thirty-two letters';

/** Answers a little later, as a store on another machine does. So a session defers a reply's end. */
class SlowStore extends session.Store {
  readonly sessions = new Map();

  get(id, done) {
    setTimeout(() => done(null, JSON.parse(this.sessions.get(id) ?? 'null')), 1);
  }

  set(id, data, done) {
    setTimeout(() => (this.sessions.set(id, JSON.stringify(data)), done()), 3);
  }

  touch(id, data, done) {
    this.set(id, data, done);
  }

  destroy(id, done) {
    setTimeout(() => (this.sessions.delete(id), done()), 1);
  }
}

/** What a real site has before its routes. `logged` gets each line of its request log. */
export function usualMiddleware() {
  const store = new SlowStore();
  const logged = [];
  const stream = { write: (line) => void logged.push(JSON.parse(line)) };
  const options = { secret, store, saveUninitialized: false };
  return {
    logged,
    /** A list for Express and NodeAdapter. The last two wrap the response's methods. */
    forExpress: () => [
      pinoHttp({}, stream),
      helmet(),
      methodOverride(),
      compression({ threshold: 0 }),
      session({ ...options, resave: false }),
    ],
    fastifyOptions: { logger: { stream } },
    async registerWithFastify(nest) {
      await nest.register(fastifyHelmet);
      await nest.register(fastifyCompress, { threshold: 0 });
      await nest.register(fastifyCookie);
      await nest.register(fastifySession, { ...options, cookie: { secure: false } });
    },
  };
}
