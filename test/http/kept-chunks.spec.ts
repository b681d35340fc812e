import { rawOf } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const BYTES = bytesOf(8 * MiB);

const WIRES = {
  'a form': (url) => post(url, form(file('file', 'a.bin', BYTES))),
  EXTS: (url) => new Exts(url, 'a.bin', BYTES).upload(4 * MiB),
  tus: (url) => new Tus(url, 'a.bin', BYTES).upload(4 * MiB),
};

function wrap(req, name, see) {
  const method = req[name];
  req[name] = (...args) => (see(...args), method.apply(req, args));
}

const WATCHERS = {
  listens: (req, keep) => req.on('data', keep).pause(),
  'listens for one chunk at a time': (req, keep) => {
    const listen = () => req.prependOnceListener('data', (chunk) => (keep(chunk), later()));
    const later = () => queueMicrotask(listen);
    listen().pause();
  },
  'wraps emit': (req, keep) => wrap(req, 'emit', (event, chunk) => event === 'data' && keep(chunk)),
  'wraps push': (req, keep) => wrap(req, 'push', (chunk) => chunk && keep(chunk)),
  'wraps each listener': (req, keep) => {
    const on = req.on.bind(req);
    req.on = (event, listener) =>
      on(event, event === 'data' ? (chunk) => (keep(chunk), listener(chunk)) : listener);
  },
};

const LATECOMERS = {
  'begins to listen': (req, keep) => req.on('data', keep),
  'begins to read': (req, keep) =>
    req.on('readable', () => {
      for (let chunk; (chunk = req.read());) keep(chunk);
    }),
};

describe.each(Object.entries(WIRES))('the chunks of %s', (_wire, send) => {
  async function expectKept(start) {
    const kept = [];
    const app = await start((chunk) => kept.push({ chunk, hash: sha(chunk) }));
    await send(app.url);
    expect(sha(app.read('a.bin'))).toBe(sha(BYTES));
    expect(kept.length).toBeGreaterThan(1);
    expect(
      kept.filter(({ chunk, hash }) => chunk.length === 0 || sha(chunk) !== hash),
    ).toHaveLength(0);
  }

  it.each(Object.entries(WATCHERS))('stay whole for middleware that %s', (_how, watch) =>
    expectKept((keep) => {
      const middleware = (req, _res, next) => {
        if (Number(req.headers['content-length']) > MiB) watch(req, keep);
        next();
      };
      return startApp({ tus: true }, { configure: (nest) => nest.use(middleware) });
    }),
  );

  it.each(Object.entries(LATECOMERS))('stay whole for a hook that %s midway', (_how, watch) =>
    expectKept((keep) => startApp({ tus: true, onProgress: ({ req }) => watch(rawOf(req), keep) })),
  );
});
