import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { saveAll, startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, scratch, sha, writeTree } from '../support/files.js';

afterEach(cleanUp);

const NAME = '보고서 1.bin';
const BYTES = bytesOf(200 * KiB);

async function upload(mode, url) {
  const folder = scratch();
  writeTree(folder, { [NAME]: BYTES });
  const args = ['test/support/programs/tus_client.py', mode, url, `${folder}/${NAME}`];
  // Debian's python3-tuspy is installed for the system's Python.
  const env = { ...process.env, no_proxy: '127.0.0.1' };
  return (await promisify(execFile)('/usr/bin/python3', args, { env })).stdout;
}

it.each(['whole', 'chunks', 'checksum', 'resumed', 'async'])(
  'tuspy uploads in the mode %s, past a handler that fails once',
  async (mode) => {
    const handler = (files) =>
      app.calls.length > 1 ? saveAll(files) : Promise.reject(new Error());
    const app = await startApp({ tus: true }, { handler });
    expect(await upload(mode, app.url)).toBe(NAME);
    expect([app.saved(), sha(app.read(NAME)), app.tempBytes()]).toEqual([[NAME], sha(BYTES), []]);
    expect(app.calls.map(({ body }) => body.title)).toEqual(['제목', '제목']);
  },
);

it('tuspy reports a handler that keeps failing', async () => {
  const app = await startApp({ tus: true }, { handler: () => Promise.reject(new Error()) });
  await expect(upload('chunks', app.url)).rejects.toThrow('TusUploadFailed');
});
