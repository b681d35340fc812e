import { startApp } from '../support/app.js';
import { postJson } from '../support/board.js';
import { bytesOf, cleanUp, filesUnder, scratch, sha, writeTree } from '../support/files.js';
import { request } from '../support/http.js';
import { startSamba } from '../support/platform-samba.js';
import { Tus } from '../support/tus.js';
import { Exts, SENDERS } from '../support/x5.js';

// A share is not mounted, which needs a kernel module. Its files are copied through a real Samba.

afterEach(cleanUp);

it('runs on a Samba that changes a name which ends in a dot', async () => {
  const shared = scratch();
  writeTree(shared, { 'head.': '' });
  const samba = await startSamba(shared);
  expect(filesUnder(await samba.copy())).toEqual([expect.stringMatching(/^\w+~\w$/)]);
}, 90_000);

it('goes on with uploads, tickets and links under the names that Samba shows', async () => {
  const options = { tus: true, links: true, fileFields: { upload: { tickets: true } } };
  const handler = async ([file], _, req) =>
    req.headers['x-stage'] ? file.stage() : (await file.save()).key;
  const first = await startApp({ tus: true, links: true }, { handler });
  const bytes = bytesOf(3000);
  const exts = new Exts(first.url, 'exts.bin', bytes);
  const tus = new Tus(first.url, 'tus.bin', bytes);
  await exts.prepare();
  await exts.block(1000);
  await tus.create();
  await tus.patch(1000);
  const ticket = (await SENDERS.form(first.url, 'ticket.bin', bytes, { 'x-stage': 1 })).text;
  await SENDERS.form(first.url, '링크.bin', bytes);
  const link = await first.downloads.createLink('링크.bin');

  const uploadDir = await (await startSamba(first.dir)).copy();
  expect(filesUnder(uploadDir)).toEqual(filesUnder(first.dir));
  const second = await startApp({ tus: true, links: true, uploadDir }, { handler });
  const board = await startApp({ ...options, uploadDir }, { handler });
  exts.url = tus.url = second.url;
  await Promise.all([exts.prepare(), tus.head()]);
  expect([exts.offset, tus.offset]).toEqual([1000, 1000]);
  await Promise.all([exts.finish(2000), tus.finish(), postJson(board.url, { upload: ticket })]);
  for (const name of ['exts.bin', 'tus.bin', 'ticket.bin'])
    expect(sha(second.read(name))).toBe(sha(bytes));
  expect(sha((await request(second.origin + link)).bytes)).toBe(sha(bytes));
}, 90_000);
