import { once } from 'node:events';
import express from 'express';
// Has the tests' build compile the client, which the page loads.
import type {} from '../../lib/client/index.js';
import { launchChromium } from './chromium.js';
import { defer } from './files.js';

const PAGE = `<!doctype html>
<meta charset="utf-8">
<link rel="stylesheet" href="/uppy/uppy.min.css">
<input type="file" id="file" multiple>
<div id="dashboard"></div>
<script type="module">
  import * as client from '/client/index.js';
  window.client = client;
</script>`;

/** Chromium, for all the tests of a file. `open` gives a page with the client, on an origin of its own. */
export function useClientPage() {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()), 60_000);
  afterAll(() => browser?.close());

  return async function open() {
    const site = express()
      .get('/', (_req, res) => void res.cookie('session', 'secret').send(PAGE))
      .use('/client', express.static('.build/test/lib/client'))
      .use('/uppy', express.static('node_modules/uppy/dist'));
    const server = site.listen(0, '127.0.0.1');
    await once(server, 'listening');
    defer(() => server.close().closeAllConnections());
    const origin = `http://127.0.0.1:${(server.address() as any).port}`;
    const context = await browser.newContext({ ignoreHTTPSErrors: true });
    defer(() => context.close());
    const page = await context.newPage();
    await page.goto(origin);
    return { page, origin, site };
  };
}
