import { HeadObjectCommand } from '@aws-sdk/client-s3';
import { S3Storage } from '../../../lib/storage/s3/index.js';
import { startApp } from '../../support/app.js';
import { s3Client } from '../../support/backends.js';
import { bytesOf, cleanUp, MiB } from '../../support/files.js';
import { field, file, form, post, request } from '../../support/http.js';
import { changed, refusal } from '../../support/s3-proxy.js';
import { Exts, SENDERS } from '../../support/x5.js';
import { appOn, named, redisState } from '../../support/on-s3.js';
import { refuses } from '../../support/s3-providers.js';
import { startRedis, useS3 } from '../../support/servers.js';

const s3 = useS3();
afterEach(cleanUp);

async function expectNamed(app, send, words) {
  app.errors.length = 0;
  const { status, text } = await send();
  expect([status, app.errors.flat().join('\n')]).toEqual([500, expect.stringMatching(words)]);
  expect(text).toContain('set up wrongly');
  return text;
}

describe('a fault of set-up in S3', () => {
  const keys = (accessKeyId, secretAccessKey) => ({
    storage: { clientSettings: { credentials: { accessKeyId, secretAccessKey } } },
  });
  const answering = (status, code) => ({ layers: [() => refusal(status, code)] });
  const noCredentials = () =>
    Promise.reject(Object.assign(new Error('None found'), { name: 'CredentialsProviderError' }));

  it.each([
    ['a misspelt bucket', { storage: { bucket: 'misspelt' } }, /"misspelt".*NoSuchBucket/],
    ['an unknown key', keys('nobody', 'testsecret'), /credentials/],
    ['a wrong secret', keys('test', 'wrong'), /credentials/],
    [
      'no credentials',
      { storage: { clientSettings: { credentials: noCredentials } } },
      /credentials/,
    ],
    ['a wrong region', answering(301, 'PermanentRedirect'), /region/],
    ['a wrong region in the signature', answering(400, 'AuthorizationHeaderMalformed'), /region/],
    ['no permission', answering(403, 'AccessDenied'), /permission/],
  ])('is named in the log, and is a 500: %s', async (_, options, words) => {
    const app = await appOn(s3, options);
    for (const send of [
      () => request(app.downloadUrl('a')),
      () => request(`${app.origin}/list`),
      () => SENDERS.form(app.url, 'a', bytesOf(4 * MiB)),
      () => SENDERS.EXTS(app.url, 'a', 'data'),
    ]) {
      expect(await expectNamed(app, send, words)).not.toContain('misspelt');
    }
  });

  it.each([
    ['CopyObject', 403, 'AccessDenied', /CopyObject.*permission/],
    ['CopyObject', 501, 'NotImplemented', /CopyObject.*lacks this operation/],
    ['PutObject', 400, 'KMS.NotFoundException', /PutObject.*kms:GenerateDataKey/],
  ])('names the operation: %s gives %i %s', async (operation, status, code, words) => {
    const app = await appOn(s3, { layers: [refuses(operation, status, code)] });
    await expectNamed(app, () => SENDERS.form(app.url, 'a', 'x'), words);
    expect([await app.saved(), await app.tempBytes()]).toEqual([[], []]);
  });

  it('is not what a missing file is', async () => {
    const app = await appOn(s3);
    expect([(await request(app.downloadUrl('a'))).status, app.errors]).toEqual([404, []]);
  });
});

describe('Redis', () => {
  const user = (...rules) => ['--user', 'default', 'on', 'nopass', '&*', '+@all', ...rules];

  it.each([
    ['no password', ['--requirepass', 'right'], {}, /NOAUTH/],
    ['a wrong password', ['--requirepass', 'right'], { password: 'wrong' }, /WRONGPASS/],
    ['no permission for scripts', user('~*', '-@scripting'), {}, /NOPERM.*eval/],
    ['no permission for the keys', user('~other:*'), {}, /NOPERM/],
    ['no scripts', ['--rename-command', 'EVAL', ''], {}, /refuses scripts/],
  ])('is named in the log, and is a 500, with %s', async (_, server, client, words) => {
    const state = await redisState(client, await startRedis(...server));
    const app = await startApp({ state });
    await expectNamed(app, () => SENDERS.EXTS(app.url, 'a', 'data'), words);
  });

  it('serves the first request with lazyConnect and no offline queue', async () => {
    const app = await startApp({
      state: await redisState({ lazyConnect: true, enableOfflineQueue: false }),
    });
    expect((await SENDERS.EXTS(app.url, 'a', 'data')).text).toBe('a');
  });
});

describe('a saved object', () => {
  const headOf = ({ client, settings }, key) =>
    client.send(new HeadObjectCommand({ Bucket: settings.bucket, Key: settings.prefix + key }));

  it("is typed by its saved name, never by the client's claim", async () => {
    const expected = {
      'a.PNG': ['image/png', undefined],
      '보고서.pdf': ['application/pdf', undefined],
      'a.txt': ['text/plain', undefined],
      png: ['application/octet-stream', undefined],
      'a.html': ['text/html', 'attachment'],
      'a.svg': ['image/svg+xml', 'attachment'],
      'a.xhtml': ['application/xhtml+xml', 'attachment'],
      'a.xml': ['application/xml', 'attachment'],
      'a.mht': ['message/rfc822', 'attachment'],
    };
    const handler = ([item], { filename }) => item.save({ filename });
    const app = await appOn(s3, { handler });
    for (const [name, headers] of Object.entries(expected)) {
      await post(app.url, form(field('filename', name), file('f', 'sent.gif', 'x', 'text/css')));
      const { ContentType, ContentDisposition } = await headOf(app, name);
      expect([name, ContentType, ContentDisposition]).toEqual([name, ...headers]);
    }
  });

  it('has the object parameters, as has every temporary one', async () => {
    const objectParameters = {
      CacheControl: 'max-age=60',
      StorageClass: 'STANDARD',
      ServerSideEncryption: 'aws:kms',
      SSEKMSKeyId: 'key-1',
      Metadata: { app: 'board' },
    };
    // This Ceph has no key server.
    const headers = {
      'x-amz-server-side-encryption': undefined,
      'x-amz-server-side-encryption-aws-kms-key-id': undefined,
    };
    const layers = [(call, next) => next(changed(call, { headers }))];
    const app = await appOn(s3, { layers, storage: { objectParameters, maxCopySize: MiB } });
    await SENDERS.form(app.url, 'copied.png', 'x');
    await SENDERS.form(app.url, 'parts.png', bytesOf(6 * MiB));
    await new Exts(app.url, 'blocks.png', bytesOf(6 * MiB)).upload(4 * MiB);
    await app.storage.publish(Buffer.from('x'), 1, named('memory.png'));

    const creations = app.proxy.calls.filter(({ operation }) =>
      /^(PutObject|CopyObject|CreateMultipartUpload)$/.test(operation),
    );
    expect(new Set(creations.map(({ operation }) => operation)).size).toBe(3);
    for (const call of creations) {
      expect(call.headers).toMatchObject({
        'cache-control': 'max-age=60',
        'x-amz-storage-class': 'STANDARD',
        'x-amz-server-side-encryption': 'aws:kms',
        'x-amz-server-side-encryption-aws-kms-key-id': 'key-1',
      });
    }
    for (const name of ['copied', 'parts', 'blocks', 'memory']) {
      expect(await headOf(app, `${name}.png`)).toMatchObject({
        ContentType: 'image/png',
        CacheControl: 'max-age=60',
        Metadata: { app: 'board', 'dext-origin': expect.any(String) },
      });
    }
  });

  it('cannot be given a parameter that would break it', () => {
    const objectParameters: any = { SSECustomerKey: 'k' };
    expect(() => new S3Storage({ client: s3Client(1), bucket: 'b', objectParameters })).toThrow(
      /objectParameters takes .* not SSECustomerKey/,
    );
  });
});
