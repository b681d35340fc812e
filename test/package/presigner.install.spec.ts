import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { s3Settings } from '../support/backends.js';
import { cleanUp, filesUnder, scratch, writeTree } from '../support/files.js';

const PRESIGNER = '@aws-sdk/s3-request-presigner';

// Signing makes no call, so nothing has to listen.
const sign = (load, build) => `async () => {
  const { S3Client } = await ${load}('@aws-sdk/client-s3');
  const { S3Storage } = await ${load}('./dist/${build}/storage/s3/index.js');
  const client = new S3Client(${JSON.stringify(s3Settings(17600))});
  const { direct } = new S3Storage({ client, bucket: 'bucket' });
  return direct.signPart({ id: '0', layout: { uploadId: 'u' } }, 1, 5, 1000).catch(String);
}`;

const FILES = {
  'package.json': '{ "type": "module", "jest": { "transform": {}, "testRegex": "spec.cjs" } }',
  'esm.js': `(${sign('import', 'esm')})().then(console.log)`,
  'cjs.cjs': `(${sign('require', 'cjs')})().then(console.log)`,
  'spec.cjs': `it('runs', async () => void process.stdout.write(await (${sign('require', 'cjs')})()))`,
};

/** What an app with these packages gets for a signed URL: by import, by require, and under Jest. */
function outputsWith(...packages) {
  const app = scratch();
  writeTree(app, FILES);
  fs.cpSync('dist', `${app}/dist`, { recursive: true });
  fs.mkdirSync(`${app}/node_modules/@aws-sdk`, { recursive: true });
  for (const name of ['@aws-sdk/client-s3', 'mime-types', ...packages])
    fs.symlinkSync(path.resolve('node_modules', name), `${app}/node_modules/${name}`);
  const env = { ...process.env, NODE_PATH: '', NODE_OPTIONS: '' };
  return ['esm.js', 'cjs.cjs', path.resolve('node_modules/jest/bin/jest.js')].map((script) =>
    execFileSync(process.execPath, [script], { cwd: app, env, encoding: 'utf8', stdio: 'pipe' }),
  );
}

beforeAll(() => void execFileSync('npm', ['run', 'build']), 300_000);
afterEach(cleanUp);

it('loads the S3 storage without the presigner, and names it when a URL is needed', () => {
  expect(outputsWith()).toEqual(Array(3).fill(expect.stringContaining(`${PRESIGNER}. Install it`)));
}, 120_000);

it('signs with the presigner', () => {
  const signed = expect.stringContaining('X-Amz-SignedHeaders=content-length%3Bhost');
  expect(outputsWith(PRESIGNER)).toEqual(Array(3).fill(signed));
}, 120_000);

it('keeps the presigner out of the published types', () => {
  const types = filesUnder('dist').filter((name) => name.endsWith('.d.ts'));
  expect(types).toContain('esm/storage/s3/url-signer.d.ts');
  const namesIt = (name) => fs.readFileSync(`dist/${name}`, 'utf8').includes(PRESIGNER);
  expect(types.filter(namesIt)).toEqual([]);
});
