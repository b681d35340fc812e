import { Uppy } from '@uppy/core';
import { uploadWithUppy } from '../../lib/client/index.js';
import { startApp } from '../support/app.js';
import { cut, memoryStore, startFaulty } from '../support/client.js';
import { bytesOf, cleanUp, defer, eventually, KiB, latch, sha } from '../support/files.js';

afterEach(cleanUp);

const BYTES = bytesOf(30 * KiB);

function uppyFor({ url }, names, options = {}) {
  const uppy = new Uppy({ logger: { debug() {}, warn() {}, error() {} }, infoTimeout: 1 });
  defer(() => uppy.destroy());
  uploadWithUppy(uppy, { url, blockSize: 10 * KiB, retries: 0, ...memoryStore(), ...options });
  const ids = names.map((name) => uppy.addFile({ name, data: new File([BYTES], name) }));
  return { uppy, ids };
}

const outcome = ({ successful, failed }) =>
  [successful, failed].map((files) => files.map(({ name }) => name).join());

it.each(['EXTS', 'OROF'])("sends Uppy's name, folder and meta by %s", async (mode) => {
  const handler = ([{ originalName, folder, metadata }]) => ({ originalName, folder, metadata });
  const { uppy, ids } = uppyFor(await startApp({}, { handler }), ['a.bin'], { mode });
  uppy.setFileMeta(ids[0], { name: '새 이름.bin', relativePath: '/x/y/a.bin', note: '값', n: 1 });
  let sent;
  uppy.on('upload-progress', (_file, { bytesUploaded }) => (sent = bytesUploaded));
  const { successful } = await uppy.upload();
  const body = { originalName: '새 이름.bin', folder: 'x/y', metadata: { note: '값', n: '1' } };
  expect([successful[0].response, sent]).toEqual([{ status: 200, body }, BYTES.length]);
});

it('fails one file with its reason, and uploads the others', async () => {
  const app = await startApp({ deniedExtensions: ['exe'] });
  const { uppy } = uppyFor(app, ['a.exe', 'b']);
  uppy.addFile({ name: 'remote', data: { size: 1 }, isRemote: true } as any);
  const result = await uppy.upload();
  expect([outcome(result), result.successful[0].response.body]).toEqual([
    ['b', 'a.exe,remote'],
    'b',
  ]);
  expect(result.failed).toMatchObject([
    { response: { status: 415, body: { code: 'EXTENSION_REFUSED' } } },
    { error: expect.stringContaining('not on this device') },
  ]);
});

it('retries from where it stopped', async () => {
  const app = await startFaulty({ 3: cut });
  const { uppy } = uppyFor(app, ['a']);
  expect(outcome(await uppy.upload())).toEqual(['', 'a']);
  expect(outcome(await uppy.retryAll())).toEqual(['a', '']);
  expect([app.requests.length, sha(app.read('a'))]).toEqual([4 + 2, sha(BYTES)]);
});

it("frees a failed Blob's bytes at its retry, which cannot use them", async () => {
  const app = await startFaulty({ 3: cut });
  const { uppy } = uppyFor(app, []);
  uppy.addFile({ name: 'a', data: new Blob([BYTES]) });
  await uppy.upload();
  expect(outcome(await uppy.retryAll())).toEqual(['a', '']);
  await eventually(() => app.tempBytes().length === 0);
});

it("gives a paused file's place to the next", async () => {
  const app = await startFaulty({ 2: () => uppy.pauseResume(ids[0]) });
  const { uppy, ids } = uppyFor(app, ['a', 'b']);
  const done = uppy.upload();
  await eventually(() => uppy.getFile(ids[1]).progress.uploadComplete);
  expect(app.saved()).toEqual(['b']);
  uppy.pauseResume(ids[0]);
  expect([outcome(await done), sha(app.read('a'))]).toEqual([['a,b', ''], sha(BYTES)]);
});

it('does not call a failed file uploaded after "resume all"', async () => {
  const app = await startFaulty({ 0: cut, 2: () => (uppy.pauseAll(), uppy.resumeAll()) });
  const { uppy } = uppyFor(app, ['a', 'b']);
  expect([outcome(await uppy.upload()), app.saved()]).toEqual([['b', 'a'], ['b']]);
});

it('does not call a file uploaded while its retry is under way', async () => {
  const retry = ({ next }) => (void uppy.retryUpload(ids[0]), next());
  const app = await startFaulty({ 0: cut, 2: retry, 5: cut });
  const { uppy, ids } = uppyFor(app, ['a', 'b']);
  expect(outcome(await uppy.upload())).toEqual(['b', 'a']);
});

it.each([
  ['removeFile', (uppy, id) => uppy.removeFile(id), ['b']],
  ['cancelAll', (uppy) => uppy.cancelAll(), []],
])('frees the bytes at %s', async (_name, remove, saved) => {
  const stuck = latch();
  const app = await startFaulty({ 2: () => stuck.open() });
  const { uppy, ids } = uppyFor(app, ['a', 'b']);
  const done = uppy.upload();
  await stuck;
  expect(app.tempBytes()).toHaveLength(1);
  remove(uppy, ids[0]);
  await done;
  await eventually(() => app.tempBytes().length === 0);
  expect(app.saved()).toEqual(saved);
});

it.each(['removeFile', 'clear'])('frees the bytes of a failed file at %s', async (remove) => {
  const app = await startFaulty({ 2: cut });
  const { uppy, ids } = uppyFor(app, ['a']);
  await uppy.upload();
  expect(app.tempBytes()).toHaveLength(1);
  uppy[remove](ids[0]);
  await eventually(() => app.tempBytes().length === 0);
});

it('frees the bytes of a removed file whose retry was still waiting', async () => {
  const app = await startFaulty({ 2: cut, 5: cut, 6: () => uppy.cancelAll() });
  const { uppy } = uppyFor(app, ['a', 'b']);
  await uppy.upload();
  expect(app.tempBytes()).toHaveLength(2);
  await uppy.retryAll();
  await eventually(() => app.tempBytes().length === 0);
});

it('does not join two files that were given one name', async () => {
  const app = await startFaulty({ 3: cut });
  const { uppy } = uppyFor(app, []);
  for (const name of ['a', 'b'])
    uppy.addFile({ name, data: new File([bytesOf(30 * KiB, name)], name, { lastModified: 1 }) });
  uppy.setMeta({ name: 'same' });
  expect(outcome(await uppy.upload())).toEqual(['b', 'a']);
  expect(sha(app.read('same'))).toBe(sha(bytesOf(30 * KiB, 'b')));
});

it('refuses ORAF at once', () => {
  expect(() => uppyFor({ url: '/unused' }, [], { mode: 'ORAF' })).toThrow('EXTS or OROF');
});

it.each([
  ['its name', (uppy, id) => uppy.setFileMeta(id, { name: 'b' }), 'b'],
  ['its bytes', (uppy, id) => uppy.setFileState(id, { data: new File(['smaller'], 'a') }), 'a'],
])("frees the first try's bytes at a retry, if %s changed", async (_what, change, saved) => {
  const app = await startFaulty({ 3: cut }, { owner: () => 'kim', limits: { openUploads: 1 } });
  const { keys, keyStore } = memoryStore();
  const { uppy, ids } = uppyFor(app, ['a'], { keyStore });
  await uppy.upload();
  change(uppy, ids[0]);
  await uppy.retryAll();
  await eventually(() => app.tempBytes().length === 0);
  expect([app.saved(), keys.size]).toEqual([[saved], 0]);
});

it("sends each small file in one request, with 'auto'", async () => {
  const app = await startFaulty();
  const { uppy } = uppyFor(app, ['a', 'b'], { blockSize: 'auto', concurrency: 'auto' });
  expect([outcome(await uppy.upload()), app.requests.length]).toEqual([['a,b', ''], 2]);
});

it('fails the files under way when its signal is aborted', async () => {
  const controller = new AbortController();
  const app = await startFaulty({ 2: () => controller.abort() });
  const { uppy } = uppyFor(app, ['a', 'b'], { signal: controller.signal });
  expect(outcome(await uppy.upload())).toEqual(['', 'a,b']);
  await eventually(() => app.tempBytes().length === 0);
});
