import fs from 'node:fs';
import { Controller, Post } from '@nestjs/common';
import {
  DextUpload,
  DextUploadModule,
  UploadedDextFile,
  UploadedDextFiles,
} from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { AS_JSON, postJson, refusalOf, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, KiB, MiB } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { field, file, form, post, request, stall } from '../support/http.js';
import { Exts, orafForm } from '../support/x5.js';

afterEach(cleanUp);

const png = fs.readFileSync('test/fixtures/real/image.png');
const pdf = fs.readFileSync('test/fixtures/real/office.pdf');
const X5 = 'DEXTUploadX5_FileData';
const FIELD_OF = { form: 'upload', ORAF: X5, EXTS: X5, tus: 'upload' };

describe.each(Object.entries(FRONTS))('in %s', (_, start) => {
  describe.each(Object.entries(WIRES))('by %s', (wire, send) => {
    const name = FIELD_OF[wire];

    it("applies the field's rules over the route's, and names the field", async () => {
      const own = { maxSize: pdf.length, allowedExtensions: ['png'], signature: 'absenceOrSame' };
      const app = await start({
        tus: true,
        allowedExtensions: ['pdf'],
        fileFields: { [name]: own, other: {} },
      });
      for (const [fileName, bytes, status, code] of [
        ['a.pdf', pdf, 415, 'EXTENSION_REFUSED'],
        ['a.png', pdf, 415, 'SIGNATURE_REFUSED'],
        ['a.png', bytesOf(pdf.length + 1), 413, 'FILE_TOO_LARGE'],
      ] as any) {
        const message = expect.stringContaining(`Field "${name}": "${fileName}"`);
        expect(refusalOf(await send(app.url, fileName, bytes, AS_JSON))).toMatchObject({
          status,
          code,
          message,
        });
      }
      expect([app.calls, app.tempBytes()]).toEqual([[], []]);
      expect((await send(app.url, 'a.png', png)).text).toBe('a.png');
    });

    it('refuses a file in any other field, even under flushing', async () => {
      const app = await start({ tus: true, filterAction: 'flushing', fileFields: { avatar: {} } });
      expect(await send(app.url, 'a', 'data')).toMatchObject({
        status: 400,
        text: `The field "${name}" takes no files. Fields that do: avatar.`,
      });
      expect([app.calls, app.tempBytes()]).toEqual([[], []]);
    });

    it.each([true, false])(
      'refuses when another field is required, with tickets %s',
      async (tickets) => {
        const app = await start({
          tus: true,
          fileFields: { [name]: {}, cover: { required: true, tickets } },
        });
        expect(await send(app.url, 'a', 'data')).toMatchObject({
          status: 400,
          text: 'The field "cover" needs a file.',
        });
        expect([app.calls, app.tempBytes()]).toEqual([[], []]);
      },
    );

    it.each([
      ['route', { allowedTypes: ['image/*'] }],
      [
        'field',
        {
          allowedTypes: ['application/pdf'],
          fileFields: { [name]: { allowedTypes: ['image/*'] } },
        },
      ],
    ])("judges the %s's types by content", async (_, rules) => {
      const app = await start({ tus: true, ...rules });
      for (const [fileName, bytes] of [
        ['a.png', pdf],
        ['a.svg', '<svg xmlns="http://www.w3.org/2000/svg"/>'],
      ]) {
        expect(refusalOf(await send(app.url, fileName, bytes, AS_JSON))).toMatchObject({
          status: 415,
          code: 'TYPE_REFUSED',
        });
      }
      expect([(await send(app.url, 'blob', png)).text, app.tempBytes()]).toEqual(['blob', []]);
    });
  });

  it('asks for a required file, whatever the body', async () => {
    const app = await start({ fileFields: { avatar: { required: true } } });
    const replies = await Promise.all([
      post(app.url, form(field('title', 'Hi'), file('avatar', '', ''))),
      post(app.url, form(field('avatar', 'text'))),
      postJson(app.url, { title: 'Hi' }),
      request(app.url, { method: 'POST' }),
    ]);
    expect(replies.map(({ status, text }) => `${status} ${text}`)).toEqual(
      Array(4).fill('400 The field "avatar" needs a file.'),
    );
  });
});

describe('as early as the facts allow', () => {
  const fileFields = {
    photos: { maxCount: 2, maxSize: KiB, deniedExtensions: ['exe'], tickets: true },
  };
  const large = bytesOf(MiB);

  it.each([
    ['FIELD_UNEXPECTED', [file('other', 'a', large)]],
    ['EXTENSION_REFUSED', [file('photos', 'a.exe', large)]],
    ['FILE_TOO_LARGE', [file('photos', 'a', large)]],
    [
      'TOO_MANY_FILES',
      [file('photos', 'a'), field('photos[]', 'ticket'), file('photos[]', 'b', large)],
    ],
  ])('gives %s before a form has ended', async (code, parts) => {
    const app = await startApp({ fileFields });
    expect(refusalOf(await stall(app.url, form(parts), 8 * KiB, AS_JSON).reply).code).toBe(code);
    expect(app.leftovers()).toEqual([]);
  });

  it('refuses at preparing what no field would take, and the rest at the first block', async () => {
    const app = await startApp({
      fileFields: { ...fileFields, [X5]: { maxSize: 9, allowedExtensions: ['txt'] } },
    });
    expect((await new Exts(app.url, 'a.txt', large).prepare()).status).toBe(413);
    expect((await new Exts(app.url, 'a.exe', bytesOf(9)).prepare()).status).toBe(415);
    const exts = new Exts(app.url, 'a.txt', bytesOf(10));
    expect([(await exts.prepare()).status, (await exts.block(1)).status]).toEqual([200, 413]);
  });

  it('refuses the first block of a file that can never come with a required one', async () => {
    const app = await startApp({ fileFields: { [X5]: {}, cover: { required: true } } });
    const exts = new Exts(app.url, 'a', bytesOf(10));
    await exts.prepare();
    expect((await exts.block(1)).status).toBe(400);
  });
});

it("counts each field by itself, under the route's limits", async () => {
  const fileFields = { a: { maxCount: 1, maxSize: 100 }, 'b[]': { maxCount: 3 } };
  const app = await startApp({ fileFields, limits: { files: 3, fileSize: 5 } });
  const send = (...fields) => post(app.url, form(fields.map((name) => file(name, 'x', 'data'))));
  expect((await send('b', 'a', 'b[]')).status).toBe(200);
  expect((await send('a', 'a[]')).text).toBe(
    'Field "a[]": "x" is over the limit of 1 files in one request.',
  );
  expect((await send('a', 'b', 'b', 'b')).status).toBe(413);
  expect((await post(app.url, form(file('a', 'x', 'sixsix')))).status).toBe(413);
  expect((await send('constructor')).status).toBe(400);
});

it('leaves an empty picker out of the body, also one that is sent as text', async () => {
  const app = await startApp({ fileFields: { avatar: {} } });
  await post(app.url, form(field('avatar', ''), field('title', '')));
  expect({ ...app.calls[0].body }).toEqual({ title: '' });
});

it("takes X5's files in PHP mode under their one name", async () => {
  const app = await startApp({ fileFields: { [X5]: { required: true, maxCount: 1 } } });
  const item = { name: 'a', suffix: '[]' };
  expect((await post(app.url, orafForm([item]))).status).toBe(200);
  expect((await post(app.url, orafForm([item, item]))).status).toBe(413);
});

it("replaces the module's fields with a handler's, and gives each to its decorator", async () => {
  @Controller()
  class Profiles {
    @Post('profile')
    @DextUpload({
      fileFields: {
        avatar: { signatures: { abc: '41' }, signature: 'absenceNotAllow' },
        papers: {},
      },
    })
    async upload(@UploadedDextFile('avatar') avatar, @UploadedDextFiles('papers') papers) {
      return [await avatar.checkSignature(), papers.length];
    }
  }
  const app = await startApp(
    { fileFields: { other: { required: true } } },
    { controllers: [Profiles] },
  );
  const body = form(file('papers[]', 'a'), file('avatar', 'a.abc', 'A'), file('papers[]', 'b'));
  expect((await post(`${app.origin}/profile`, body)).text).toBe('["same",2]');
});

it.each([
  [{ fileFields: ['avatar'] }, 'fileFields must be an object'],
  [{ fileFields: { avatar: true } }, 'fileFields.avatar must be an object'],
  [{ fileFields: { avatar: { maxcount: 1 } } }, 'fileFields.avatar.maxcount is not an option'],
  [
    { fileFields: { avatar: { maxSize: '1mb' } } },
    'fileFields.avatar.maxSize must be a whole number',
  ],
  [{ fileFields: { avatar: { signatures: { a: 'zz' } } } }, 'signatures.a must be hex'],
  [{ allowedTypes: ['png'] }, 'allowedTypes must be a list of media types'],
  [{ language: 'kr' }, "language must be 'en', 'ko' or a function"],
  [{ memoryThreshold: -1 }, 'memoryThreshold must be a whole number'],
  [{ rollback: 'yes' }, 'rollback must be a boolean'],
])('names what is wrong with %j', (options: any, problem) => {
  expect(() => DextUploadModule.forRoot(options)).toThrow(problem);
});
