import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { startApp } from '../support/app.js';
import { bytesOf, cleanUp, MiB, sha } from '../support/files.js';
import { BOUNDARY, field, file, form, FORM_TYPE, post, rawPart } from '../support/http.js';

afterEach(cleanUp);

describe('a plain form', () => {
  it('gives its files in order and its fields as the body', async () => {
    const app = await startApp();
    const large = bytesOf(5 * MiB);
    const reply = await post(
      app.url,
      form(
        field('title', '제목'),
        file('a', 'z.bin', large),
        field('tags', '1'),
        field('tags', '2'),
        file('b', 'a.TXT', 'hi', 'text/plain'),
        field('user[name]', 'kim'),
      ),
    );
    expect(reply).toMatchObject({
      status: 200,
      type: 'text/plain; charset=utf-8',
      text: 'z.bin\na.TXT',
    });
    expect(sha(app.read('z.bin'))).toBe(sha(large));
    expect(app.calls[0].body).toEqual({ title: '제목', tags: ['1', '2'], user: { name: 'kim' } });
    expect({ ...app.calls[0].files[1] }).toEqual({
      originalName: 'a.TXT',
      size: 2,
      mimetype: 'text/plain',
      fieldName: 'b',
      extension: 'txt',
      tmpPath: expect.stringContaining('.tmp'),
      isInMemory: false,
      controlId: '',
      uniqueId: '',
      folder: '',
      metadata: {},
      exif: {},
    });
    expect(app.leftovers()).toEqual([]);
  });

  it('takes a named empty file, and no untouched input', async () => {
    const app = await startApp();
    expect((await post(app.url, form(file('a', ''), file('b', 'empty.txt')))).text).toBe(
      'empty.txt',
    );
    expect(app.read('empty.txt')).toHaveLength(0);
  });

  it('keeps bytes that come without a name', async () => {
    const app = await startApp();
    await post(app.url, form(file('a', '', 'data')));
    expect(app.read('unnamed').toString()).toBe('data');
  });

  it('gives no files for a body that is not multipart', async () => {
    const app = await startApp();
    await post(app.url, '{"a":1}', { 'content-type': 'application/json' });
    expect(app.calls).toEqual([{ files: [], body: { a: 1 } }]);
  });

  it('reads padding after a boundary, and a part with no blank line', async () => {
    const app = await startApp();
    const body = `preamble\r\n--${BOUNDARY} \t\r\ncontent-disposition: FORM-DATA; name=a\r\n\r\n--${BOUNDARY}\r\nContent-Disposition: form-data;\r\n name="b";\r\n\r\n2\r\n--${BOUNDARY}--`;
    expect((await post(app.url, body)).status).toBe(200);
    expect(app.calls[0].body).toEqual({ a: '', b: '2' });
  });

  it('is read the same wherever the packets are cut', async () => {
    const app = await startApp(
      {},
      {
        handler: async ([item], body) =>
          `${body.a}|${item.originalName}|${sha(await item.buffer())}`,
      },
    );
    const content = Buffer.from(`\r\n--${BOUNDARY.slice(0, -1)}\r\r\n\r\n--\r`);
    const body = form(field('a', '값'), file('f', '한글.txt', content), field('b'));
    const cuts = fc.uniqueArray(fc.integer({ min: 1, max: body.length - 1 }), { maxLength: 12 });
    const property = fc.asyncProperty(cuts, async (positions) => {
      const socket = net.connect(Number(new URL(app.url).port), '127.0.0.1').setNoDelay();
      socket.write(
        `POST /upload HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Type: ${FORM_TYPE}\r\nContent-Length: ${body.length}\r\n\r\n`,
      );
      let start = 0;
      for (const end of [...positions.sort((a, b) => a - b), body.length]) {
        socket.write(body.subarray(start, (start = end)));
        await sleep(1);
      }
      expect(Buffer.concat(await socket.toArray()).toString()).toContain(
        `값|한글.txt|${sha(content)}`,
      );
    });
    const everyByte = Array.from({ length: body.length - 1 }, (_, index) => index + 1);
    await fc.assert(property, { seed: 1, numRuns: 40, examples: [[everyByte]] });
  });

  it.each([
    ['is cut off', form(file('a', 'a.txt', 'data')).subarray(0, -20), 'unexpected end'],
    ['is empty', ' ', 'unexpected end'],
    [
      'has a part with no disposition',
      form(file('a', 'a.txt'), rawPart('Content-Type: text/plain', 'x')),
      'disposition',
    ],
    [
      'has a part with no name',
      form(rawPart('Content-Disposition: form-data; filename="a"', 'x')),
      'field name',
    ],
    [
      'has an unclosed quote',
      form(rawPart('Content-Disposition: form-data; name="a', 'x')),
      'cannot be read',
    ],
    ['has endless headers', form(file('a', 'n'.repeat(20_000))), '16 KiB'],
    [
      'has its boundary in a file',
      form(file('a', 'a.txt', `1\r\n--${BOUNDARY}x2`), field('b')),
      'boundary',
    ],
    [
      'has the EXTS action after its file',
      form(file('a', 'a.txt', 'x'), field('DEXT_EXTENSION_ACTION')),
      'must come before',
    ],
  ])('gives 400 and keeps nothing if it %s', async (_, body, cause) => {
    const app = await startApp();
    expect(await post(app.url, body)).toMatchObject({
      status: 400,
      text: expect.stringContaining(cause),
    });
    expect([app.calls, app.saved(), app.leftovers()]).toEqual([[], [], []]);
  });

  it('gives 400 without a boundary', async () => {
    const app = await startApp();
    const reply = await post(app.url, 'x', { 'content-type': 'multipart/form-data' });
    expect(reply).toMatchObject({
      status: 400,
      text: expect.stringContaining('boundary not found'),
    });
  });
});
