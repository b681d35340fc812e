import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, KiB, scratch, sha, writeTree } from '../support/files.js';

const PROGRAMS = 'test/support/programs';
const content = bytesOf(300 * KiB + 1);
const whole = (name) => ['f', name, sha(content)];

let url;
let path;
beforeAll(async () => {
  const describe = async (item) => [item.fieldName, item.originalName, sha(await item.buffer())];
  const handler = async (files, body) => ({ files: await Promise.all(files.map(describe)), body });
  ({ url } = await startApp({}, { handler }));
  const folder = scratch();
  writeTree(folder, { 'a.png': content });
  path = `${folder}/a.png`;
});
afterAll(cleanUp);

const run = async (program, ...args) =>
  JSON.parse((await promisify(execFile)(program, args)).stdout);

describe('curl', () => {
  const curl = (parts, ...args) =>
    run('curl', '-sS', '--noproxy', '*', ...parts.flatMap((part) => ['-F', part]), ...args, url);

  it.each(['binary', '8bit', 'base64', 'quoted-printable'])('sends %s', async (encoder) => {
    expect(await curl([`f=@${path};encoder=${encoder}`, `title=제 목;encoder=${encoder}`])).toEqual(
      {
        files: [whole('a.png')],
        body: { title: '제 목' },
      },
    );
  });

  it('sends several files in one nested part', async () => {
    const { files } = await curl([`f=@${path};filename=사진.png,${path};encoder=base64`]);
    expect(files).toEqual([whole('사진.png'), whole('a.png')]);
  });

  it('sends a typed part without a file name', async () => {
    expect((await curl([`f=<${path};type=image/png`])).files).toEqual([whole('unnamed')]);
  });

  it('sends a form as multipart/mixed', async () => {
    const { files } = await curl([`f=@${path}`], '-H', 'Content-Type: multipart/mixed');
    expect(files).toEqual([whole('a.png')]);
  });
});

it.each([
  ['requests', ['사진 _1_.png', 'unnamed']],
  ['email', [`${'사진'.repeat(20)}.png`, 'b.png']],
])("takes a form from Python's %s", async (way, names) => {
  expect(await run('/usr/bin/python3', `${PROGRAMS}/forms.py`, way, url, path)).toEqual({
    files: names.map(whole),
    body: { title: '제목' },
  });
});

it("takes a form from Java's HttpURLConnection", async () => {
  const { files } = await run('java', `${PROGRAMS}/HandWrittenForm.java`, url, path);
  expect(files).toEqual([whole('사진.png'), whole('사진.png')]);
});
