import fs from 'node:fs';
import http from 'node:http';
import { PutBucketCorsCommand } from '@aws-sdk/client-s3';
import { saveAll, startApp } from '../support/app.js';
import { useClientPage } from '../support/client-page.js';
import { answer, interferer, onParts } from '../support/client.js';
import { bytesOf, cleanUp, eventually, latch, MiB, scratch, sha } from '../support/files.js';
import { freePort, request } from '../support/http.js';
import { storageOn } from '../support/on-s3.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();
const open = useClientPage();
afterEach(cleanUp);

const BYTES = bytesOf(10 * MiB + 1000);

/** The page, the app and the bucket have an origin each, and one host, so they share cookies. */
async function start({ onPart, faults, handler, endpoint, hasCors = true }: any = {}) {
  const { page, origin, site } = await open();
  const publicEndpoint = endpoint?.(origin);
  const store = await storageOn(s3, onPart ? [onParts(onPart)] : [], { publicEndpoint });
  const CORSConfiguration = { CORSRules: [{ AllowedOrigins: [origin], AllowedMethods: ['PUT'] }] };
  if (hasCors)
    await store.client.send(
      new PutBucketCorsCommand({ Bucket: store.settings.bucket, CORSConfiguration }),
    );
  const { requests, configure: interfere } = interferer(faults);
  const configure = (nest) => {
    nest.enableCors({ origin, credentials: true, exposedHeaders: ['Retry-After'] });
    interfere(nest);
  };
  const app = await startApp({ storage: store.storage, direct: true }, { handler, configure });
  const path = `${scratch()}/a.bin`;
  fs.writeFileSync(path, BYTES);
  const parts = () =>
    store.proxy.calls.filter(({ method, query }) => method === 'PUT' && query['X-Amz-Signature']);
  return {
    ...app,
    ...store,
    page,
    site,
    pageOrigin: origin,
    path,
    requests,
    parts,
    partNumbers: () =>
      parts()
        .map(({ query }) => query.partNumber)
        .sort()
        .join(''),
    /** Gives `{ replies, progress }`, or what the failure says. */
    async send(options = {}) {
      await page.setInputFiles('#file', path);
      return page.evaluate(uploadInPage, {
        url: app.url,
        direct: true,
        retryDelayMs: 5,
        ...options,
      });
    },
    async expectWhole() {
      expect(await store.saved()).toEqual(['a.bin']);
      expect(sha((await request(app.downloadUrl('a.bin'))).bytes)).toBe(sha(BYTES));
      await eventually(async () => expect(await store.tempBytes()).toEqual([]));
      expect(await page.evaluate(() => localStorage.length)).toBe(0);
    },
  };
}

function uploadInPage(options) {
  const progress = [];
  const onProgress = ({ bytes }) => progress.push(bytes);
  const { files } = document.querySelector('input');
  return (window as any).client.upload(files, { ...options, onProgress }).done.then(
    (replies) => ({ replies, progress }),
    ({ message, code }) => ({ message, code }),
  );
}

/** Lets parts 1 and 2 into the bucket, and never answers part 3, until `release`. */
function holdLastPart() {
  let [isHeld, stored] = [true, 0];
  const reached = latch();
  const count = () => ++stored === 3 && reached.open();
  const onPart = (number, next) => {
    if (!isHeld) return next();
    return number === 3 ? (count(), new Promise(() => {})) : next().finally(count);
  };
  return { onPart, reached, release: () => void (isHeld = false) };
}

it("resumes after a reload, and keeps the app's cookies and headers from the bucket", async () => {
  const hold = holdLastPart();
  const app = await start(hold);
  const options = { credentials: 'include', headers: { authorization: 'Bearer secret' } };
  const cutShort = app.send(options).catch(() => 'reloaded');
  await hold.reached;
  await app.page.reload();
  expect(await cutShort).toBe('reloaded');
  hold.release();

  const { replies, progress } = await app.send(options);
  expect([replies, progress[0], progress.at(-1)]).toEqual([['a.bin'], 10 * MiB, BYTES.length]);
  expect([app.partNumbers(), app.calls.length]).toEqual(['1233', 1]);
  for (const headers of app.requests)
    expect(headers).toMatchObject({ cookie: 'session=secret', authorization: 'Bearer secret' });
  expect(JSON.stringify(app.proxy.calls.map(({ headers }) => headers))).not.toContain('secret');
  await app.expectWhole();
});

it("keeps cookies from a bucket behind the page's own origin, and by default from the app's", async () => {
  const app = await start({ endpoint: (origin) => origin, hasCors: false });
  app.site.put('/*path', (req, res) => {
    const target = { host: '127.0.0.1', port: app.proxy.port, path: req.url };
    const onReply = (reply) => reply.pipe(res.writeHead(reply.statusCode));
    req.pipe(http.request({ ...target, method: 'PUT', headers: req.headers }, onReply));
  });
  expect((await app.send()).progress.at(-1)).toBe(BYTES.length);
  const cookies = [...app.parts().map(({ headers }) => headers), ...app.requests].map(
    ({ cookie }) => cookie,
  );
  expect(cookies).toEqual(Array(3 + 3).fill(undefined));
  await app.expectWhole();
});

it.each([
  ['a direct upload', {}, 2],
  ['EXTS', { direct: false, blockSize: 20 * MiB }, 1],
])('does not take a login page for the reply to %s', async (_, options, last) => {
  const toLogin = answer(302, '', { location: '/login' });
  const loginPage = answer(200, 'Please log in.');
  const faults = {
    [last]: toLogin,
    [last + 1]: loginPage,
    [last + 2]: toLogin,
    [last + 3]: loginPage,
  };
  const app = await start({ faults });
  expect((await app.send(options)).message).toMatch(/^The server's reply is not/);
  expect((await app.send(options)).replies).toEqual(['a.bin']);
  await app.expectWhole();
});

it('names CORS if the bucket lacks it, once every retry is spent', async () => {
  const app = await start({ hasCors: false });
  expect(await app.send({ retries: 3 })).toEqual({
    code: 'BUCKET_CORS',
    message: `The bucket at http://127.0.0.1:${app.proxy.port} has no CORS rule that allows PUT from ${app.pageOrigin}, or a proxy in front of it answers without CORS headers.`,
  });
  expect(app.requests).toHaveLength(1 + 4);
});

it('outlasts an outage of the bucket whose error pages have no CORS headers', async () => {
  let count = 0;
  const onPart = (_number, next) => (count++ < 9 ? { status: 503, headers: {}, body: '' } : next());
  const app = await start({ onPart });
  expect(await app.send()).toMatchObject({ replies: ['a.bin'] });
  await app.expectWhole();
});

it('sends a part again whose connection falls silent', async () => {
  let count = 0;
  const onPart = (number, next) => (number === 3 && !count++ ? new Promise(() => {}) : next());
  const app = await start({ onPart });
  expect(await app.send({ stallTimeoutMs: 2000 })).toMatchObject({ replies: ['a.bin'] });
  expect(count).toBeGreaterThan(1);
  await app.expectWhole();
});

it('names a file that is edited while its parts go, and frees them', async () => {
  const edit = ({ next }) => (fs.writeFileSync(app.path, 'edited'), next());
  const app = await start({ faults: { 1: edit } });
  expect(await app.send()).toMatchObject({ code: 'FILE_UNREADABLE' });
  expect([await app.tempBytes(), app.calls]).toEqual([[], []]);
});

it('tells a bucket that cannot be reached from one without CORS', async () => {
  const port = await freePort();
  const app = await start({ endpoint: () => `http://127.0.0.1:${port}` });
  expect(await app.send({ retries: 1 })).toMatchObject({ code: 'BUCKET_UNREACHABLE' });
});

it('gets a fresh URL after a 403 without CORS headers, and waits as Retry-After says', async () => {
  let count = 0;
  const onPart = (_number, next) => (count++ < 3 ? { status: 403, headers: {}, body: '' } : next());
  const app = await start({ onPart, faults: { 2: answer(429, '', { 'retry-after': '1' }) } });
  expect(await app.send({ retries: 1 })).toMatchObject({ replies: ['a.bin'] });
  await app.expectWhole();
});

describe("Uppy's Dashboard", () => {
  async function startDashboard(settings) {
    const app = await start(settings);
    await app.page.addScriptTag({ url: '/uppy/uppy.min.js' });
    await app.page.evaluate((url) => {
      const page: any = window;
      const uppy = new page.Uppy.Uppy().use(page.Uppy.Dashboard, {
        inline: true,
        target: '#dashboard',
      });
      page.client.uploadWithUppy(uppy, { url, direct: true, retries: 0 });
      page.reply = new Promise((resolve) =>
        uppy.on('upload-success', (_file, { body }) => resolve(body)),
      );
    }, app.url);
    const press = (name) =>
      app.page.locator('.uppy-StatusBar').getByRole('button', { name }).click();
    await app.page.locator('.uppy-Dashboard-input').first().setInputFiles(app.path);
    await press('Upload 1 file');
    const status = (text) => app.page.locator('.uppy-StatusBar').getByText(text).first().waitFor();
    return { ...app, press, status, reply: () => app.page.evaluate(() => (window as any).reply) };
  }

  it("shows progress, pauses, resumes, and gets the handler's reply", async () => {
    const hold = holdLastPart();
    const handler = async (files) => ({ key: await saveAll(files) });
    const app = await startDashboard({ ...hold, handler });
    await hold.reached;
    await app.status(/Uploading: [1-9]\d*%/);
    await app.press('Pause');
    await app.status('Paused');
    hold.release();
    await app.press('Resume');
    await app.status('Complete');
    expect([await app.reply(), app.partNumbers()]).toEqual([{ key: 'a.bin' }, '1233']);
    await app.expectWhole();
  });

  it('cancels, and leaves nothing', async () => {
    const hold = holdLastPart();
    const app = await startDashboard(hold);
    await hold.reached;
    await app.press('Cancel');
    await eventually(async () => expect(await app.tempBytes()).toEqual([]));
    expect(app.calls).toEqual([]);
  });

  it('retries, straight to the gateway', async () => {
    const endpoint = () => `http://127.0.0.1:${gatewayPort}`;
    const gatewayPort = (await s3.newBucket()).settings.port;
    const app = await startDashboard({ endpoint, faults: { 2: answer(503, 'busy') } });
    await app.status('Upload failed');
    await app.press('Retry');
    expect([await app.reply(), app.requests.length, app.parts()]).toEqual(['a.bin', 3 + 2, []]);
    await app.expectWhole();
  });
});
