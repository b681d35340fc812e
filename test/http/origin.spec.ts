import { once } from 'node:events';
import express from 'express';
import express4 from 'express4';
import { expressOrigin } from '../../lib/http/express-exchange.js';
import { cleanUp, defer } from '../support/files.js';
import { request } from '../support/http.js';

afterEach(cleanUp);

describe.each([
  [5, express],
  [4, express4],
])("a request's origin on Express %i", (_, createApp) => {
  it.each([
    [false, 'http://inner.example:3000'],
    ['loopback', 'https://files.example:8443'],
  ])('has its port, with trust proxy set to %s', async (trust, origin) => {
    const server = createApp()
      .set('trust proxy', trust)
      .use((req, res) => res.end(expressOrigin(req)))
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close());
    const headers = {
      host: 'inner.example:3000',
      'x-forwarded-proto': 'https',
      'x-forwarded-host': 'files.example:8443, other.example',
    };
    const url = `http://127.0.0.1:${server.address().port}`;
    expect((await request(url, { headers })).text).toBe(origin);
  });
});
