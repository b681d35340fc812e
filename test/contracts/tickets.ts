import { saveAll } from '../support/app.js';
import { AS_JSON, fail, postJson, refusalOf, stageAll, WIRES } from '../support/board.js';
import { bytesOf, eventually, latch, sha } from '../support/files.js';
import { field, file, form, post } from '../support/http.js';
import { Tus } from '../support/tus.js';
import { Exts, orafForm, SENDERS } from '../support/x5.js';

const bytes = bytesOf(3000);
const owner = (req) => req.headers['x-user'];
const URL_ENCODED = { 'content-type': 'application/x-www-form-urlencoded' };

export const TAKES_TICKETS = { fileFields: { attachments: { tickets: true } } };

/** What tickets must do on any storage. One app stages the files, and others use the tickets. */
export function ticketSuite(openStore, startFront) {
  async function start(handler: any = saveAll, options = {}, stagerOptions = {}) {
    const store = await openStore();
    const startNode = (handler, more = {}) =>
      startFront({ ...store.options(), owner, tus: true, ...more }, { handler });
    const stager = await startNode(stageAll, stagerOptions);
    const startBoard = (handler) => startNode(handler, { ...TAKES_TICKETS, ...options });
    const app = await startBoard(handler);
    return {
      store,
      stager,
      app,
      startBoard,
      stage: async (name, headers = {}) =>
        (await SENDERS.form(stager.url, name, name, headers)).text,
      use: (attachments, headers = {}, node = app) =>
        postJson(node.url, { attachments }, { ...AS_JSON, ...headers }),
      contents: async () => [...(await store.saved()), ...(await store.tempBytes())],
    };
  }

  it.each(Object.entries(WIRES))('takes a file staged by %s, once', async (_, send) => {
    const board = await start(async ([item]) => (await item.save(), sha(await item.buffer())));
    const ticket = (await send(board.stager.url, '보고서.bin', bytes)).text;
    expect([ticket, await board.store.saved()]).toEqual([
      expect.stringMatching(/^[\w-]{40,}$/),
      [],
    ]);
    expect(await board.use([ticket])).toMatchObject({ status: 200, text: sha(bytes) });
    await eventually(async () => expect(await board.contents()).toEqual(['보고서.bin']));
    expect(refusalOf(await board.use([ticket]))).toMatchObject({
      status: 400,
      code: 'TICKET_UNKNOWN',
    });
  });

  it.each([0, 100])(
    'keeps what is known of the file, with memoryThreshold %i',
    async (memoryThreshold) => {
      const board = await start(saveAll, {}, { memoryThreshold });
      const items = [
        { name: 'a.TXT', bytes: 'data', folder: 'x/y', metadata: 'k[SPLT]v', exif: 'e[SPLT]1' },
        { name: 'empty' },
      ];
      const tickets = (await post(board.stager.url, orafForm(items))).text.split('\n');
      expect((await board.use(tickets)).text).toBe('x/y/a.TXT\nempty');
      expect(board.app.calls[0].files[0]).toMatchObject({
        originalName: 'a.TXT',
        extension: 'txt',
        size: 4,
        fieldName: 'attachments',
        folder: 'x/y',
        uniqueId: 'u1',
        metadata: { k: 'v' },
        exif: { e: '1' },
        isInMemory: false,
      });
    },
  );

  const encoded =
    (name) =>
    (url, [a, b]) =>
      post(
        url,
        String(
          new URLSearchParams([
            ['title', 'Hi'],
            [name(0), a],
            [name(1), b],
            [name(2), ''],
          ]),
        ),
        URL_ENCODED,
      );
  it.each([
    ['JSON', (url, attachments) => postJson(url, { title: 'Hi', attachments })],
    ['a URL-encoded body', encoded(() => 'attachments')],
    ['a URL-encoded body with []', encoded(() => 'attachments[]')],
    ['a URL-encoded body with numbers', encoded((index) => `attachments[${index}]`)],
    [
      'a form',
      (url, tickets) =>
        post(
          url,
          form(
            field('title', 'Hi'),
            tickets.map((each) => field('attachments[]', each)),
          ),
        ),
    ],
  ])('takes them out of %s', async (_, send) => {
    const { app, stage } = await start();
    expect((await send(app.url, [await stage('b'), await stage('a')])).text).toBe('b\na');
    expect({ ...app.calls[0].body }).toEqual({ title: 'Hi' });
  });

  it('keeps the order of files and tickets in a form', async () => {
    const { app, stage } = await start();
    const [a, c] = [field('attachments', await stage('a')), field('attachments', await stage('c'))];
    const body = form(a, file('attachments', 'b', 'b'), c, file('attachments', 'd', 'd'));
    expect((await post(app.url, body)).text).toBe('a\nb\nc\nd');
  });

  it("takes them beside a resumable upload's last block, whose reply is then kept", async () => {
    const fileFields = {
      attachments: { tickets: true, required: true },
      DEXTUploadX5_FileData: {},
    };
    const { app, stage } = await start(saveAll, { fileFields });
    const extra = [field('attachments', await stage('a'))];
    const exts = new Exts(app.url, 'large', bytes);
    await exts.prepare();
    await exts.block(2000, { extra });
    expect((await exts.block(2000, { extra })).text).toBe('large\na');
    expect([(await exts.block(2000, { extra })).text, app.calls.length]).toEqual(['large\na', 1]);
  });

  it("takes one from a tus upload's metadata, also at a retry", async () => {
    const handler = (files) =>
      saveAll(files).then((keys) => (app.calls.length === 1 ? fail() : keys));
    const { app, stage, contents } = await start(handler, { rollback: true });
    const metadata = { field: 'attachments', attachments: await stage('a') };
    const tus = new Tus(app.url, 'large', bytes, { metadata });
    expect([(await tus.upload(2000)).status, (await tus.upload(2000)).text]).toEqual([
      500,
      'large\na',
    ]);
    expect([{ ...app.calls[1].body }, await contents()]).toEqual([{}, ['a', 'large']]);
  });

  it('lets a ticket and a file fill two required fields', async () => {
    const fileFields = {
      attachments: { tickets: true, required: true },
      cover: { required: true },
    };
    const { app, stage } = await start(saveAll, { fileFields });
    const body = form(field('attachments', await stage('a')), file('cover', 'b'));
    expect((await post(app.url, body)).text).toBe('a\nb');
  });

  it('says which ticket is no good, and uses up none of the others', async () => {
    const board = await start();
    const kim = { 'x-user': 'kim' };
    const good = await board.stage('a', kim);
    const exts = new Exts(board.stager.url, 'b', bytes, { headers: kim });
    await exts.prepare();
    await exts.block(1000);
    const foreign = await board.stage('c', { 'x-user': 'lee' });
    for (const bad of [foreign, exts.key, `${good}x`, 'nonsense', 7, { a: good }, [good]]) {
      expect(refusalOf(await board.use([good, bad], kim))).toMatchObject({
        status: 400,
        code: 'TICKET_UNKNOWN',
        message: expect.stringContaining('Ticket 2 (attachments[1])'),
      });
    }
    expect(refusalOf(await board.use([good, good], kim))).toMatchObject({
      status: 400,
      code: 'TICKET_REPEATED',
    });
    expect([(await board.use(good, kim)).text, board.app.calls.length]).toEqual(['a', 1]);
  });

  it.each([
    ['saved nothing', fail, {}],
    ['discarded the file', ([item]) => item.discard().then(fail), {}],
    ['was rolled back', (files) => saveAll(files).then(fail), { rollback: true }],
  ])('still works after a failure that %s', async (_, handler, options) => {
    const board = await start(handler, options);
    const other = await board.startBoard(
      async ([item]) => (await item.save(), String(await item.buffer())),
    );
    const ticket = await board.stage('a');
    expect([(await board.use([ticket])).status, await board.store.saved()]).toEqual([500, []]);
    expect([(await board.use([ticket], {}, other)).text, await board.contents()]).toEqual([
      'a',
      ['a'],
    ]);
  });

  it.each([
    ['a success that saved nothing', () => 'ok', []],
    ['a failure that left its file saved', (files) => saveAll(files).then(fail), ['a']],
  ])('is used up by %s', async (_, handler, contents) => {
    const board = await start(handler);
    const ticket = await board.stage('a');
    await board.use([ticket]);
    expect([(await board.use([ticket])).status, await board.contents()]).toEqual([400, contents]);
  });

  it('goes to exactly one of many requests, whose losers do not wait for the winner', async () => {
    const losersKnow = latch();
    const handler = (files) => losersKnow.then(() => saveAll(files));
    const board = await start(handler, { rollback: true });
    const nodes = [board.app, await board.startBoard(handler)];
    const tickets = [await board.stage('a'), await board.stage('b'), await board.stage('c')];
    const statuses = [];
    await Promise.all(
      [0, 1, 2, 3, 4, 5].map(async (index) => {
        const listed = [...tickets.slice(index % 3), ...tickets.slice(0, index % 3)];
        const { status } = await board.use(listed, {}, nodes[index % 2]);
        if (statuses.push(status) === 5) losersKnow.open();
      }),
    );
    expect([statuses, await board.contents()]).toEqual([
      [409, 409, 409, 409, 409, 200],
      ['a', 'b', 'c'],
    ]);
  });

  it('applies the rules and hooks of the route that uses it', async () => {
    const seen = [];
    const board = await start(saveAll, {
      fileFields: {
        attachments: { tickets: true, maxCount: 2, maxSize: 9, deniedExtensions: ['exe'] },
      },
      signature: 'absenceOrSame',
      beforeUpload: ({ originalName, size, fieldName }) =>
        seen.push([originalName, size, fieldName]),
      multer: { fileFilter: (_req, { originalname }, done) => done(null, originalname !== 'skip') },
      naming: ({ originalName }) => `named-${originalName}`,
    });
    const [a, skip] = [await board.stage('a'), await board.stage('skip')];
    const refused = {
      'a-long-name': 'FILE_TOO_LARGE',
      'a.exe': 'EXTENSION_REFUSED',
      'a.png': 'SIGNATURE_REFUSED',
    };
    for (const [name, code] of Object.entries(refused)) {
      expect(refusalOf(await board.use([a, await board.stage(name)])).code).toBe(code);
    }
    expect(refusalOf(await board.use([a, skip, 'third'])).code).toBe('TOO_MANY_FILES');
    seen.length = 0;
    expect([(await board.use([a, skip])).text, seen[0]]).toEqual([
      'named-a',
      ['a', 1, 'attachments'],
    ]);
  });

  it('can be staged again, for a later step', async () => {
    const board = await start(stageAll);
    const first = await board.stage('a');
    const second = (await board.use([first])).text;
    const last = await board.startBoard(saveAll);
    expect((await board.use([first], {}, last)).status).toBe(400);
    expect([(await board.use([second], {}, last)).text, await board.contents()]).toEqual([
      'a',
      ['a'],
    ]);
  });
}
