import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { startApp } from './app.js';
import { defer } from './files.js';

/** Has an app's nth request meet `faults[n]` first, and lists the requests' headers. */
export function interferer(faults = {}) {
  const requests = [];
  const interfere = (req, res, next) => {
    const fault = faults[requests.push(req.headers) - 1];
    if (fault) fault({ req, res, next });
    else next();
  };
  return { requests, configure: (nest) => nest.use(interfere) };
}

export async function startFaulty(faults = {}, options = {}) {
  const { requests, configure } = interferer(faults);
  return { ...(await startApp(options, { configure })), requests };
}

/** A layer for the S3 proxy that gives `onPart` each PUT to a signed URL, by its part's number. */
export const onParts = (onPart) => (call, next) =>
  call.method === 'PUT' && call.query['X-Amz-Signature']
    ? onPart(Number(call.query.partNumber), next)
    : next();

export const answer =
  (status, text, headers = {}) =>
  ({ req, res }) =>
    req
      .resume()
      .on('end', () =>
        res.writeHead(status, { 'content-type': 'text/plain', ...headers }).end(text),
      );
export const busy = answer(503, 'busy');
export const cut = ({ req }) => req.socket.destroy();
export const loseReply = ({ req, res, next }) => ((res.end = () => req.socket.destroy()), next());

/** A server that gives every request the same reply. */
export async function startAnswering(status, type, body) {
  const state = { count: 0, url: '' };
  const server = http.createServer((req, res) =>
    req
      .resume()
      .on('end', () => (state.count++, res.writeHead(status, { 'content-type': type }).end(body))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  state.url = `http://127.0.0.1:${(server.address() as any).port}`;
  return state;
}

export function memoryStore() {
  const keys = new Map();
  const keyStore = {
    getItem: (name) => keys.get(name),
    setItem: (name, key) => void keys.set(name, key),
    removeItem: (name) => void keys.delete(name),
  };
  return { keys, keyStore };
}

/**
 * A proxy that reads each request whole. `onRequest` gets `{ type, key, isLast, size, req, res }`,
 * with `forward(origin)`, and `swallow(origin)`, which passes it on and keeps the reply back.
 */
export function relay(onRequest) {
  const seen = [];
  async function handle(req, res) {
    const body = await buffer(req).catch(() => undefined);
    if (!body) return;
    const head = body.toString('latin1', 0, 4096);
    const [, type = 'form', key] = /type=(\w+)\r\nkey=(\S*)/.exec(head) ?? [];
    const isLast = body.includes('DEXTUploadX5_MetaData');
    const pass = (origin) =>
      new Promise<any>((resolve) => {
        const { method, headers } = req;
        http
          .request(origin + (req.originalUrl ?? req.url), { method, headers }, resolve)
          .on('error', () => res.destroy())
          .end(body);
      });
    const forward = (origin) =>
      pass(origin).then((reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers)));
    const swallow = (origin) => pass(origin).then(buffer);
    const call = { type, key, isLast, size: body.length, req, res, forward, swallow };
    await onRequest(call, seen.push(call) - 1);
  }
  return { handle, seen, types: () => seen.map(({ type }) => type) };
}

export async function startRelay(onRequest) {
  const front = relay(onRequest);
  const server = http.createServer(front.handle);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  return { ...front, url: `http://127.0.0.1:${(server.address() as any).port}/upload` };
}
