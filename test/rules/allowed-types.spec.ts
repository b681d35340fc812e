import { createHash } from 'node:crypto';
import http from 'node:http';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { startApp } from '../support/app.js';
import { postJson, stageAll, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, KiB, MiB } from '../support/files.js';
import { file, form, FORM_TYPE } from '../support/http.js';
import { latin1, real } from '../support/samples.js';
import { Tus } from '../support/tus.js';
import { Exts, orafForm, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const PNG = Buffer.concat([real('image.png'), bytesOf(30 * KiB)]);
const PROGRAM = Buffer.concat([latin1('MZ\x90\0'), bytesOf(MiB)]);
const digest = (algorithm) => createHash(algorithm).update(PNG).digest('hex');

async function describeAndSave([item]) {
  const facts = {
    type: await item.detectType(),
    hashes: [await item.hash(), await item.hash('md5')],
  };
  await item.save();
  return JSON.stringify(facts);
}
const FACTS = {
  type: { mimetype: 'image/png', extension: 'png' },
  hashes: [digest('sha256'), digest('md5')],
};

describe.each(Object.entries(WIRES))('by %s', (_, send) => {
  it('tells the type and the hash, and saves under a name that fits', async () => {
    const rules = { fixExtension: true, signature: 'absenceOrSame', tus: true };
    const app = await startApp(rules, { handler: describeAndSave });
    for (const name of ['x.php', 'blob', 'y.jpg', 'z.PNG']) {
      expect(JSON.parse((await send(app.url, name, PNG)).text)).toEqual(FACTS);
    }
    await send(app.url, 'notes', 'Some text.');
    expect(app.saved().sort()).toEqual(['blob.png', 'notes', 'x.png', 'y.png', 'z.PNG']);
  });

  it('judges the fixed name by the extension rules', async () => {
    const app = await startApp({ fixExtension: true, deniedExtensions: ['exe'], tus: true });
    expect(await send(app.url, 'a.jpg', PROGRAM.subarray(0, 30 * KiB))).toMatchObject({
      status: 415,
      text: expect.stringContaining('.exe files are not allowed'),
    });
    expect([app.calls, app.tempBytes()]).toEqual([[], []]);
  });
});

it('keeps the fixed name, the type and the hash of a ticket', async () => {
  const handler = (files, body) => (body.saves ? describeAndSave(files) : stageAll(files));
  const app = await startApp(
    { fixExtension: true, fileFields: { upload: { tickets: true } } },
    { handler },
  );
  const ticket = (await SENDERS.form(app.url, 'x.php', PNG)).text;
  expect(JSON.parse((await postJson(app.url, { upload: ticket, saves: true })).text)).toEqual(
    FACTS,
  );
  expect(app.saved()).toEqual(['x.png']);
});

it('says why image/* does not cover SVG', async () => {
  const app = await startApp({ allowedTypes: ['image/*'] });
  expect((await SENDERS.form(app.url, 'logo.svg', '<svg/>')).text).toMatch(
    /Found: image\/svg\+xml\. Allowed: image\/\*\. SVG can hold script/,
  );
});

/** Sends the start of a form, and waits for the answer without sending the rest. */
async function startForm(url, body) {
  const headers = { 'content-type': FORM_TYPE, 'content-length': body.length };
  const req = http.request(url, { method: 'POST', headers, agent: false });
  req.write(body.subarray(0, 16 * KiB));
  const [res] = await once(req, 'response');
  const reply = { status: res.statusCode, text: await text(res) };
  req.on('error', () => undefined).destroy();
  return reply;
}

it.each(
  Object.entries({
    form: (url) => startForm(url, form(file('upload', 'a.jpg', PROGRAM))),
    ORAF: (url) => startForm(url, orafForm([{ name: 'a.jpg', bytes: PROGRAM }])),
    async EXTS(url) {
      const exts = new Exts(url, 'a.jpg', PROGRAM);
      await exts.prepare();
      return exts.block(16 * KiB);
    },
    async tus(url) {
      const tus = new Tus(url, 'a.jpg', PROGRAM);
      await tus.create();
      return tus.patch(16 * KiB);
    },
  }),
)('refuses a program named .jpg at its first block, by %s', async (_, sendStart) => {
  for (const rules of [{ signature: 'absenceOrSame' }, { allowedTypes: ['image/*'] }]) {
    const app = await startApp({ ...rules, tus: true });
    expect(await sendStart(app.url)).toMatchObject({
      status: 415,
      text: expect.stringContaining('Found: application/vnd.microsoft.portable-executable.'),
    });
    expect(app.tempBytes()).toEqual([]);
  }
});
