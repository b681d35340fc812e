import { text } from 'node:stream/consumers';
import { StorageService } from '../../../lib/index.js';
import { Direct } from '../../support/direct.js';
import { bytesOf, cleanUp, MiB, sha } from '../../support/files.js';
import { request } from '../../support/http.js';
import { appOn } from '../../support/on-s3.js';
import { without } from '../../support/s3-proxy.js';
import { useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

const PAGES = {
  'plain text': ['text/plain', '404 page not found'],
  HTML: ['text/html', '<html><body><h1>404 Not Found</h1></body></html>'],
  nothing: ['text/plain', ''],
};

/** Runs `work` while a gateway answers the calls that match with a 404 of its own. */
async function behindGateway({ proxy }, operations, [type, body], work) {
  const page = { status: 404, headers: { 'content-type': type }, body: Buffer.from(body) };
  proxy.layers.push((call, next) => (operations.test(call.operation) ? page : next()));
  return work().finally(() => proxy.layers.pop());
}

it.each(Object.entries(PAGES))('keeps a direct upload through a 404 of %s', async (_, page) => {
  const app = await appOn(s3, { direct: true });
  const upload = new Direct(app.url, 'a', bytesOf(11 * MiB));
  await upload.prepare();
  await upload.sendParts();
  for (const operations of [/./, /Complete/, /Head|Get/]) {
    const reply = await behindGateway(app, operations, page, () => upload.complete());
    expect(reply.status).toBe(503);
  }
  expect((await upload.complete()).text).toBe('a');
  expect(sha((await request(app.downloadUrl('a'))).bytes)).toBe(sha(upload.bytes));
});

it.each([/./, /Head/])(
  "takes no saved file for missing at a gateway's 404 to %p",
  async (calls) => {
    const app = await appOn(s3);
    const storage = app.nest.get(StorageService);
    await storage.write('a', 'old');
    await behindGateway(app, calls, PAGES['plain text'], async () => {
      for (const use of [
        () => storage.stat('a'),
        () => storage.remove('a'),
        () => storage.write('a', 'new'),
      ])
        await expect(use()).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });
    });
    expect(await text(storage.read('a'))).toBe('old');
  },
);

it('asks by GET where the answer to a HEAD does not show that it is from S3', async () => {
  const anonymous = async (_call, next) => {
    const reply = await next();
    return { ...reply, headers: without(reply.headers, 'x-amz-request-id', 'content-type') };
  };
  const app = await appOn(s3, { layers: [anonymous] });
  expect((await app.nest.get(StorageService).write('a', 'data')).key).toBe('a');
  expect(app.proxy.operations()).toEqual(['HeadObject', 'GetObject', 'PutObject']);
});
