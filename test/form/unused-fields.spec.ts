import { Body, Controller, Post } from '@nestjs/common';
import { DextUpload, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { AS_JSON, refusalOf, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, MiB } from '../support/files.js';
import { FRONTS } from '../support/fronts.js';
import { field, file, form, post, stall } from '../support/http.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

@Controller()
class FieldsController {
  @Post('files')
  @DextUpload({ tus: true })
  files(@UploadedDextFiles('files') files) {
    return saveAll(files);
  }

  @Post('numbered')
  numbered(@UploadedDextFile('photo[1]') photo) {
    return photo.originalName;
  }

  @Post('posts')
  @DextUpload({ fileFields: { files: { tickets: true, required: true, maxCount: 2 } } })
  async posts(@UploadedDextFiles('files') files, @Body() body) {
    return { saved: await saveAll(files), body };
  }
}

async function start() {
  const warnings = [];
  const logger = { log() {}, error() {}, warn: (text) => warnings.push(text) };
  return { ...(await startApp({}, { controllers: [FieldsController], logger })), warnings };
}

describe('a file in a field that no parameter takes', () => {
  it.each(['ORAF', 'EXTS', 'tus'])('is refused by %s', async (wire) => {
    const app = await start();
    expect(
      refusalOf(await WIRES[wire](`${app.origin}/files`, 'a.txt', 'abc', AS_JSON)),
    ).toMatchObject({
      status: 400,
      code: 'FIELD_UNEXPECTED',
      message: expect.stringContaining('Fields that do: files.'),
    });
    expect(app.tempBytes()).toEqual([]);
  });

  it('is refused before its first block has come', async () => {
    const upload = new Exts(`${(await start()).origin}/files`, 'a.bin', bytesOf(MiB));
    await upload.prepare();
    expect((await stall(upload.url, upload.blockBody(MiB), 2000).reply).status).toBe(400);
  });

  it('passes in a plain form, and is logged once', async () => {
    const app = await start();
    const body = form(file('other', 'a.txt', 'a'), file('files', 'b.txt', 'b'));
    for (const name of ['b.txt', 'b (1).txt'])
      expect((await post(`${app.origin}/files`, body)).text).toBe(name);
    expect(app.warnings).toEqual([
      'FieldsController.files has no parameter for the field "other", so its files are dropped.',
    ]);
  });
});

describe("Dropzone's numbered fields", () => {
  const numbered = (name, count) =>
    form(Array.from({ length: count }, (_, i) => file(`${name}[${i}]`, `${i}.txt`, 'a')));

  it('count as one, for the parameter and for its rules', async () => {
    const app = await start();
    expect((await post(`${app.origin}/files`, numbered('files', 2))).text).toBe('0.txt\n1.txt');
    expect((await post(`${app.origin}/posts`, numbered('files', 2))).status).toBe(200);
    expect((await post(`${app.origin}/posts`, numbered('files', 3))).status).toBe(413);
    expect(app.warnings).toEqual([]);
  });

  it('can still be asked for one by one', async () => {
    expect((await post(`${(await start()).origin}/numbered`, numbered('photo', 2))).text).toBe(
      '1.txt',
    );
  });
});

describe("FilePond's text beside each file", () => {
  it('is no ticket, and does not count as a file', async () => {
    const body = form(
      [field('files', '{}'), file('files', 'a.txt', 'a')],
      [field('files', '{"color":null}'), file('files', 'b.txt', 'b')],
    );
    const reply = await post(`${(await start()).origin}/posts`, body);
    expect(JSON.parse(reply.text)).toEqual({ saved: 'a.txt\nb.txt', body: {} });
  });

  it('is not passed over where no file came with it', async () => {
    const reply = await post(
      `${(await start()).origin}/posts`,
      form(field('files', '{}')),
      AS_JSON,
    );
    expect(refusalOf(reply).code).toBe('TICKET_UNKNOWN');
  });
});

it.each(Object.entries(FRONTS))(
  'refuses tus on a route without the rule, in %s',
  async (_, start) => {
    const app = await start({});
    expect(await WIRES.tus(app.url, 'a.txt', 'abc')).toMatchObject({
      status: 400,
      text: expect.stringContaining('`tus: true`'),
    });
    expect(app.calls).toEqual([]);
  },
);
