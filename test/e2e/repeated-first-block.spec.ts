import { UnprocessableEntityException } from '@nestjs/common';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

const refuse = () => Promise.reject(new UnprocessableEntityException());

it.each([
  ['the handler', {}],
  ['beforeUpload', { beforeUpload: refuse }],
])(
  'does not start an upload again that %s has refused, when its first block is repeated',
  async (_, rules) => {
    const events = [];
    const app = await startApp(
      { ...rules, onEvent: (event) => events.push(event) },
      { handler: refuse },
    );
    const exts = new Exts(app.url, 'a', Buffer.from('data'));
    await exts.prepare();
    expect((await exts.block(4)).status).toBe(422);
    await exts.block(4);
    expect((await exts.upload(4)).status).toBe(422);
    expect(events.map(({ type }) => type)).toEqual(['started', 'refused', 'started', 'refused']);
    expect(new Set(events.map(({ id }) => id)).size).toBe(2);
  },
);
