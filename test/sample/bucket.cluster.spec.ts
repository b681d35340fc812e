import { PutBucketCorsCommand } from '@aws-sdk/client-s3';
import {
  downloadBy,
  localFiles,
  logIn,
  open,
  origin,
  page,
  problems,
  publish,
} from '../support/sample-page.js';
import { bytesOf, eventually, MiB, sha } from '../support/files.js';
import { useS3 } from '../support/servers.js';

const s3 = useS3();

it("sends the sample's large files straight to its bucket, and fetches them from there", async () => {
  const bucket = await s3.newBucket('');
  const endpoint = `http://127.0.0.1:${bucket.settings.port}`;
  await open(
    {},
    {
      S3_BUCKET: bucket.settings.bucket,
      S3_ENDPOINT: endpoint,
      AWS_REGION: 'us-east-1',
      AWS_ACCESS_KEY_ID: 'test',
      AWS_SECRET_ACCESS_KEY: 'testsecret',
      AWS_EC2_METADATA_DISABLED: 'true',
    },
  );
  const CORSConfiguration = { CORSRules: [{ AllowedOrigins: [origin], AllowedMethods: ['PUT'] }] };
  await bucket.client.send(
    new PutBucketCorsCommand({ Bucket: bucket.settings.bucket, CORSConfiguration }),
  );
  const calls = [];
  page.on('request', (each) => each.url().startsWith(endpoint) && calls.push(each.method()));
  page.on('download', (each) => each.url().startsWith(endpoint) && calls.push('download'));

  const bytes = bytesOf(6 * MiB);
  async function expectDirect(control, name) {
    const [savedAs, saved] = await downloadBy(control);
    expect([savedAs, sha(saved)]).toEqual([name, sha(bytes)]);
    expect(calls.splice(0)).toEqual(expect.arrayContaining(['PUT', 'download']));
  }

  await page.getByLabel('Choose files').setInputFiles(localFiles({ '영상.bin': bytes }));
  await expectDirect(page.getByLabel('Download 영상.bin'), '영상.bin');

  await page.goto(`${origin}/uppy.html?by=client`);
  await page
    .locator('.uppy-Dashboard-input')
    .first()
    .setInputFiles(localFiles({ 'uppy.bin': bytes }));
  await page.getByRole('button', { name: /^Upload \d/ }).click();
  await page.locator('.uppy-StatusBar.is-complete').waitFor();
  await page.goto(origin);
  await expectDirect(page.getByLabel('Download uppy.bin'), 'uppy.bin');

  await logIn();
  await publish('Large', { '발표 자료.bin': bytes });
  await expectDirect(page.getByRole('link', { name: '발표 자료.bin' }), '발표 자료.bin');
  await eventually(async () => expect(await bucket.tempBytes()).toEqual([]));
  expect(problems).toEqual([]);
}, 300_000);
