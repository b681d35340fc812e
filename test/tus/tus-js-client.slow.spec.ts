import { Readable } from 'node:stream';
import { BadRequestException } from '@nestjs/common';
import browserStream from 'tus-js-client/lib.es5/browser/sources/StreamSource.js';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, eventually, KiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { startTusJs } from '../support/tus-js.js';

afterEach(cleanUp);

const CHUNK = 64 * KiB;
const BYTES = bytesOf(4 * CHUNK);

const start = (endpoint, settings = {}, source = BYTES) => startTusJs(endpoint, source, settings);

function expectSaved(app, handlerRuns, bytes = BYTES) {
  expect([app.saved(), app.calls.length]).toEqual([['큰 파일.bin'], handlerRuns]);
  expect([sha(app.read('큰 파일.bin')), app.tempBytes()]).toEqual([sha(bytes), []]);
}

// The client itself hangs on a Node stream that is empty, or that ends with a full chunk.
const stream = (bytes) =>
  bytes.length > 0 ? Readable.from([bytes], { objectMode: false }) : bytes;

/** As in a browser, where a stream's length always comes in a last, empty PATCH. */
const AS_WEB_STREAM = {
  uploadLengthDeferred: true,
  chunkSize: CHUNK,
  fileReader: {
    openFile: async (bytes) => new browserStream.default(new Blob([bytes]).stream().getReader()),
  },
};

describe.each([
  ['by default', {}],
  ['in chunks', { chunkSize: CHUNK }],
  ['with overridePatchMethod', { overridePatchMethod: true }],
  ['with uploadDataDuringCreation', { uploadDataDuringCreation: true, chunkSize: CHUNK }],
  ['with uploadLengthDeferred', { uploadLengthDeferred: true, chunkSize: CHUNK - 1 }, stream],
  ['from a web stream', AS_WEB_STREAM],
  ['with parallelUploads', { parallelUploads: 3 }],
  ['with parallelUploads in chunks', { parallelUploads: 2, chunkSize: CHUNK }],
])('tus-js-client %s', (...[, settings, open = (bytes) => bytes]: any[]) => {
  it("uploads, and gets the handler's reply", async () => {
    const app = await startApp({ tus: true });
    const reply = await start(app.url, settings, open(BYTES)).done;
    expect(reply.getBody()).toBe('큰 파일.bin');
    expectSaved(app, 1);
  });

  it('uploads an empty file', async () => {
    const app = await startApp({ tus: true });
    await start(app.url, settings, open(Buffer.alloc(0))).done;
    expectSaved(app, 1, Buffer.alloc(0));
  });

  it('sends at most one byte again after a 5xx', async () => {
    const handler = (files) =>
      app.calls.length > 1 ? saveAll(files) : Promise.reject(new Error());
    const app = await startApp({ tus: true }, { handler });
    const { done, requests } = start(app.url, settings, open(BYTES));
    expect((await done).getBody()).toBe('큰 파일.bin');
    expectSaved(app, 2);
    const retry = requests.slice(requests.findIndex((line) => line.endsWith('500')) + 1);
    expect(retry.filter((line) => line !== 'HEAD 200')).toEqual([
      expect.stringMatching(`^(POST 201|\\w+ (${BYTES.length - 1}|${BYTES.length}) 200)$`),
    ]);
  });

  it('runs the handler once though its reply is lost', async () => {
    const app = await startApp({ tus: true });
    let isLost = false;
    const onAfterResponse = (_req, res) => {
      if (isLost || !res.getBody()) return;
      isLost = true;
      throw new Error('The reply is lost.');
    };
    // It does not retry the POST that joins pieces, so the page has to.
    const onError = () => upload.start();
    const { done, upload } = start(app.url, { ...settings, onAfterResponse, onError }, open(BYTES));
    await done;
    expect([isLost, (await request(upload.url)).text]).toEqual([true, '큰 파일.bin']);
    expectSaved(app, 1);
  });

  it.each([
    [500, new Error()],
    [400, new BadRequestException()],
  ])('reports a %i from the handler', async (status, error) => {
    const app = await startApp({ tus: true }, { handler: () => Promise.reject(error) });
    const { done } = start(app.url, { ...settings, retryDelays: [0] }, open(BYTES));
    await expect(done).rejects.toThrow(`response code: ${status}`);
  });
});

it('uploads a whole file in the POST', async () => {
  const app = await startApp({ tus: true });
  const { done, requests } = start(app.url, { uploadDataDuringCreation: true });
  expect([(await done).getBody(), requests]).toEqual(['큰 파일.bin', ['POST 201']]);
  expectSaved(app, 1);
});

describe('after a pause', () => {
  async function pause() {
    const app = await startApp({ tus: true });
    const onChunkComplete = () => void upload.abort();
    const { upload, requests } = start(app.url, { chunkSize: CHUNK, onChunkComplete });
    await eventually(() => requests.length === 2);
    return { app, upload };
  }

  it('resumes by the URL', async () => {
    const { app, upload } = await pause();
    const { done, requests } = start(undefined, { uploadUrl: upload.url });
    await done;
    expect(requests).toEqual(['HEAD 200', `PATCH ${CHUNK} 200`]);
    expectSaved(app, 1);
  });

  it('terminates', async () => {
    const { app, upload } = await pause();
    await upload.abort(true);
    expect(app.leftovers()).toEqual([]);
  });
});
