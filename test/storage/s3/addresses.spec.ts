import { S3Storage } from '../../../lib/storage/s3/index.js';
import { UrlSigner } from '../../../lib/storage/s3/url-signer.js';
import { s3Client } from '../../support/backends.js';

// Signing makes no call, so none of these addresses is reached.
const HEADERS = {
  contentType: 'text/plain',
  contentDisposition: 'inline',
  cacheControl: 'private',
};

async function signed(endpoint, lifetimeMs?) {
  const client = s3Client(1, { endpoint, forcePathStyle: undefined });
  const signer = new UrlSigner(client, 'https://files.example.com');
  return new URL(await signer.download({ Bucket: 'bucket', Key: 'a' }, HEADERS, lifetimeMs));
}

it.each([
  ['http://127.0.0.1:1', 'files.example.com/bucket/a'],
  ['http://[::1]:1', 'files.example.com/bucket/a'],
  ['http://localhost:1', 'bucket.files.example.com/a'],
])('puts the bucket where a client of %s does', async (endpoint, expected) => {
  const { host, pathname } = await signed(endpoint);
  expect(host + pathname).toBe(expected);
});

it.each([
  [undefined, '900'],
  [0, '1'],
  [3_600_000, '3600'],
  [Infinity, '604800'],
])('signs a download that should last %p ms for %s seconds', async (lifetimeMs, seconds) => {
  const { searchParams } = await signed('http://127.0.0.1:1', lifetimeMs);
  expect(searchParams.get('X-Amz-Expires')).toBe(seconds);
});

it('refuses a directory bucket at once, and no other', () => {
  const create = (bucket) => () => new S3Storage({ client: s3Client(1), bucket });
  for (const bucket of [
    'files--usw2-az1--x-s3',
    'point--usw2-az1--xa-s3',
    'arn:aws:s3express:us-west-2:111122223333:bucket/files',
  ])
    expect(create(bucket)).toThrow('directory bucket');
  for (const bucket of ['files-x-s3', 's3express']) expect(create(bucket)).not.toThrow();
});
