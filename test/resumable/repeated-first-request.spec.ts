import { UnprocessableEntityException } from '@nestjs/common';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { Tus } from '../support/tus.js';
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

it('does not start a refused tus upload again, when its pieces are joined again', async () => {
  const events = [];
  const onEvent = (event) => events.push(event.type);
  const app = await startApp({ tus: true, onEvent }, { handler: refuse });
  const tus = new Tus(app.url, 'a', Buffer.from('data'));
  const pieces = await tus.sendPieces([0, 2]);
  expect([(await tus.join(pieces)).status, (await tus.join(pieces)).status]).toEqual([422, 409]);
  expect([events, (await pieces[0].head()).status]).toEqual([['started', 'refused'], 404]);
});
