import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, sha } from '../support/files.js';
import { startTusJs } from '../support/tus-js.js';

afterEach(cleanUp);

const BYTES = bytesOf(60 * KiB);
const LIMITS = { requestTimeout: 5000, headersTimeout: 5000, connectionsCheckingInterval: 50 };

/** All of BYTES takes 6 seconds. */
async function* trickle(bytes) {
  for (let at = 0; at < bytes.length; at += KiB) {
    yield bytes.subarray(at, at + KiB);
    await sleep(100);
  }
}

async function slice(from, to) {
  const bytes = BYTES.subarray(from, to);
  return { value: Object.assign(Readable.from(trickle(bytes)), { size: bytes.length }) };
}

it.each([{}, { uploadDataDuringCreation: true }])(
  "tus-js-client outlasts Node's request timeout on a slow line, with %j",
  async (settings) => {
    const configure = (nest) => Object.assign(nest.getHttpServer(), LIMITS);
    const app = await startApp({ tus: true }, { configure });
    const fileReader = { openFile: async () => ({ size: BYTES.length, slice, close() {} }) };
    const { done, requests } = startTusJs(app.url, BYTES, { ...settings, fileReader });
    expect(sha(app.read((await done).getBody()))).toBe(sha(BYTES));
    expect(requests.at(-1)).toMatch(/^PATCH [1-9]\d* 200$/);
    expect(requests.filter((line) => line.startsWith('POST'))).toEqual(['POST 201']);
  },
);
