import fs from 'node:fs';
import { jest } from '@jest/globals';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, defer, MiB, sha } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const BYTES = bytesOf(8 * MiB);

const WIRES = {
  'a form': (url) => post(url, form(file('file', 'a.bin', BYTES))),
  EXTS: (url) => new Exts(url, 'a.bin', BYTES).upload(4 * MiB),
  tus: (url) => new Tus(url, 'a.bin', BYTES).upload(4 * MiB),
};

describe.each(Object.entries(WIRES))('the chunks of %s', (_wire, send) => {
  it('are freed once they are on disk, without waiting for a collection', async () => {
    const app = await startApp({ tus: true });
    const writev = jest.spyOn(fs, 'writev');
    defer(() => writev.mockRestore());
    await send(app.url);
    expect(sha(app.read('a.bin'))).toBe(sha(BYTES));
    const written = writev.mock.calls.flatMap(([, chunks]) => chunks);
    const left = written.reduce((sum, chunk) => sum + chunk.byteLength, 0);
    expect(written.length).toBeGreaterThan(100);
    expect(left).toBeLessThan(BYTES.length / 2);
  });
});
