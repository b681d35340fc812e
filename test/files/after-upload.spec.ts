import { Inject, Injectable, UnprocessableEntityException } from '@nestjs/common';
import { startApp } from '../support/app.js';
import { fail, postJson, stageAll, WIRES } from '../support/board.js';
import { cleanUp, scratch, sha } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { file, form, post } from '../support/http.js';
import { startNode } from '../support/node.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const TAKES_TICKETS = { fileFields: { attachments: { tickets: true } } };

describe.each(Object.entries(FRONTS))('afterUpload in %s', (_, start: any) => {
  const scanner = (scanned) => async (file) => {
    scanned.push(await file.hash());
    if (String(await file.buffer()).includes('virus'))
      throw new UnprocessableEntityException('It is infected.');
  };

  it.each(Object.entries(WIRES))(
    'gets each whole file by %s, and can refuse it',
    async (_, send) => {
      const scanned = [];
      const app = await start({ tus: true, afterUpload: scanner(scanned) });
      expect((await send(app.url, 'a.txt', 'a clean file')).text).toBe('a.txt');
      expect(await send(app.url, 'b.txt', 'a virus here')).toMatchObject({
        status: 422,
        text: 'It is infected.',
      });
      expect(scanned).toEqual([sha('a clean file'), sha('a virus here')]);
      expect([app.calls.length, app.saved(), app.tempBytes()]).toEqual([1, ['a.txt'], []]);
    },
  );

  it('does not run again for a retry, unless the name has changed', async () => {
    const scanned = [];
    const app = await start({ afterUpload: scanner(scanned) }, { handler: fail });
    const upload = new Exts(app.url, 'a.txt', Buffer.from('abc'));
    for (const name of ['a.txt', 'a.txt', 'b.txt']) {
      upload.name = name;
      expect((await upload.upload(3)).status).toBe(500);
    }
    expect([app.calls.length, scanned.length]).toEqual([3, 2]);
  });

  it('runs for a ticket only if another hook has passed it, even one with the same code', async () => {
    const [own, other] = [[], []];
    const shared = { uploadDir: scratch(), afterUpload: scanner(own) };
    const stager = await start(shared, { handler: stageAll });
    const same = await start({ ...shared, ...TAKES_TICKETS }, { handler: fail });
    const another = await start(
      { ...shared, ...TAKES_TICKETS, afterUpload: scanner(other) },
      { handler: fail },
    );
    const attachments = (await SENDERS.EXTS(stager.url, 'a.txt', 'abc')).text;
    for (const app of [same, another, another]) await postJson(app.url, { attachments });
    expect([same.calls.length, another.calls.length]).toEqual([1, 2]);
    expect([own.length, other.length]).toEqual([1, 1]);
  });
});

describe('a stricter hook with the same code', () => {
  function refuseIf(isStrict) {
    if (isStrict) throw new UnprocessableEntityException('It is infected.');
  }

  /** Stages a file in a lax app, and gives the status of its ticket's use in a strict one. */
  async function stageAndUse(rulesOf, providersOf?) {
    const uploadDir = scratch();
    const start = (isStrict, rules, extras) =>
      startApp(
        { uploadDir, ...rulesOf(isStrict), ...rules },
        { providers: providersOf?.(isStrict) ?? [], ...extras },
      );
    const [lax, strict] = [
      await start(false, {}, { handler: stageAll }),
      await start(true, TAKES_TICKETS, {}),
    ];
    const staged = await SENDERS.form(lax.url, 'a', 'data');
    return [staged.status, (await postJson(strict.url, { attachments: staged.text })).status];
  }

  it('runs in another process: after routes are reordered, as a bound method, and in a provider', async () => {
    const uploadDir = scratch();
    const start = (strictRoutes) =>
      startNode({ uploadDir, fsync: false, strictRoutes }, { main: 'support/hook-node-main' });
    const [before, after] = await Promise.all([
      start(['second']),
      start(['first', 'bound', 'provider']),
    ]);
    for (const route of ['first', 'bound', 'provider']) {
      const { text: attachments } = await post(
        `${before.origin}/${route}`,
        form(file('upload', route, 'data')),
      );
      const use = ({ origin }) => postJson(`${origin}/${route}`, { attachments });
      expect([(await use(after)).text, (await use(before)).text]).toEqual([
        'It is infected.',
        route,
      ]);
    }
  });

  it('runs as a method of other rules', async () => {
    function afterUpload() {
      refuseIf(this.requireChecksum);
    }
    expect(await stageAndUse((requireChecksum) => ({ requireChecksum, afterUpload }))).toEqual([
      200, 422,
    ]);
  });

  it.each([
    ['a value', (isStrict) => ({ useValue: isStrict })],
    ['a factory', (isStrict) => ({ useFactory: () => isStrict })],
  ])('runs in a provider whose dependency has other settings, by %s', async (_, settingOf) => {
    @Injectable()
    class Scanner {
      @Inject('isStrict') isStrict;
    }
    @Injectable()
    class Hooks {
      constructor(@Inject(Scanner) private readonly scanner) {}
      afterUpload() {
        refuseIf(this.scanner.isStrict);
      }
    }
    const providersOf = (isStrict) => [
      Hooks,
      Scanner,
      { provide: 'isStrict', ...settingOf(isStrict) },
    ];
    expect(await stageAndUse(() => ({ hooks: Hooks }), providersOf)).toEqual([200, 422]);
  });
});
