import { once } from 'node:events';
import http from 'node:http';
import { startApp } from './app.js';
import { defer } from './files.js';

/** An app whose nth request meets `faults[n]` first. */
export async function startFaulty(faults = {}, options = {}) {
  const requests = [];
  const interfere = (req, res, next) =>
    (faults[requests.push(req.headers) - 1] ?? next)(
      faults[requests.length - 1] && { req, res, next },
    );
  return { ...(await startApp(options, { configure: (nest) => nest.use(interfere) })), requests };
}
const PLAIN = { 'content-type': 'text/plain' };
export const cut = ({ req }) => req.socket.destroy();
export const busy = ({ req, res }) =>
  req.resume().on('end', () => res.writeHead(503, PLAIN).end('busy'));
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
