import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { saveAll, startApp } from '../support/app.js';
import { useClientPage } from '../support/client-page.js';
import { bytesOf, cleanUp, latch, MiB, scratch, sha, writeTree } from '../support/files.js';
import { useShortLeases } from '../support/lease.js';
import { startNginx } from '../support/nginx.js';

const open = useClientPage();
afterEach(cleanUp);
useShortLeases();

const PASS = 'proxy_pass http://127.0.0.1:3000;';

/** Chooses real files, and gives `Uploader`'s reply or failure for each. */
async function send(page, files, options) {
  const folder = scratch();
  writeTree(folder, files);
  await page.setInputFiles(
    '#file',
    fs.readdirSync(folder).map((name) => `${folder}/${name}`),
  );
  return page.evaluate(async (options) => {
    const uploader = new (window as any).client.Uploader(options);
    uploader.add(document.querySelector('input').files);
    return (await uploader.settled()).map(({ reply, failure }) => reply ?? failure.message);
  }, options);
}

const smallFiles = (count) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`${index + 10}`, 'text']));

it.each([
  ['its own origin', 100, true],
  ['another origin, where the 413 has no CORS headers', 12, false],
])(
  'passes nginx with its default limit of 1 MB, from %s',
  async (_from, size, isSameOrigin) => {
    const { page, origin } = await open();
    const app = await startApp({}, { configure: (nest) => nest.enableCors({ origin }) });
    const block = `location /upload { ${PASS} } location / { proxy_pass ${origin}; }`;
    const nginx = await startNginx(app.origin, block);
    if (isSameOrigin) await page.goto(nginx);
    const bytes = bytesOf(size * MiB);
    expect(await send(page, { a: bytes }, { url: `${nginx}/upload` })).toEqual(['a']);
    expect([sha(app.read('a')), app.calls.length]).toEqual([sha(bytes), 1]);
  },
  180_000,
);

it('sends more than six small files at once over HTTP/2, to another origin too', async () => {
  const { page, origin } = await open();
  const many = latch();
  let running = 0;
  // The first reply shows the protocol. All others wait until 20 are there.
  async function handler(files) {
    if (++running > 20) many.open();
    if (running > 1) await many;
    return saveAll(files);
  }
  const app = await startApp({}, { handler, configure: (nest) => nest.enableCors({ origin }) });
  const nginx = await startNginx(app.origin, `location / { ${PASS} }`, { http2: true });
  const files = smallFiles(30);
  expect(await send(page, files, { url: `${nginx}/upload` })).toEqual(Object.keys(files));
}, 60_000);

it("runs each slow handler once, although they hold all of the browser's connections", async () => {
  const { page, origin } = await open();
  const handler = (files) => sleep(6000).then(() => saveAll(files));
  const app = await startApp({}, { handler, configure: (nest) => nest.enableCors({ origin }) });
  const files = smallFiles(6);
  const options = { url: app.url, stallTimeoutMs: 1000 };
  expect([await send(page, files, options), app.calls.length]).toEqual([Object.keys(files), 6]);
}, 60_000);
