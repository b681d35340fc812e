import { once } from 'node:events';
import http from 'node:http';
import { setImmediate } from 'node:timers/promises';
import { Exchange } from '../../lib/http/exchange.js';
import { textReply } from '../../lib/http/replies.js';
import { cleanUp, defer, latch } from '../support/files.js';
import { request } from '../support/http.js';

afterEach(cleanUp);

const BROKEN = { code: 'ECONNRESET' };

/** Asks a bare Node server once. `serve` gets the exchange, whose reply is wrapped. */
async function ask(serve, middleware?) {
  const served = latch();
  const server = http.createServer((req, res) => {
    middleware?.(res);
    const exchange = Exchange.of({ req, res, appRequest: req, url: req.url, origin: () => '' });
    const { reply, outcome } = exchange;
    served.open((async () => serve({ res, reply, outcome }))());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${(server.address() as any).port}`;
  return (await Promise.all([request(url), served]))[0];
}

function runRecorded(outcome, conclude, handler) {
  const errors = { report() {}, translate: (error) => error, statusOf: () => 500 };
  return outcome.runHandler({ conclude, release: async () => {} }, errors, async () => handler());
}

it("shapes the head in order, with the app's headers in sight", async () => {
  const reply = await ask(({ res, reply }) => {
    reply.shape(({ status }) => status + 1);
    reply.shape(({ status }) => (res.setHeader('seen', `${status} ${res.getHeader('a')}`), 202));
    reply.expose(['B']);
    res.writeHead(200, { a: '1', 'Access-Control-Expose-Headers': 'A' }).end('body');
  });
  expect(reply).toMatchObject({
    status: 202,
    text: 'body',
    headers: { seen: '201 1', 'access-control-expose-headers': 'A, B' },
  });
});

it('drops whatever the framework sends after a reply of ours', async () => {
  const reply = await ask(({ res, reply }) => {
    reply.send(textReply('ours', 202));
    res.statusCode = 500;
    res.setHeader('late', '1').writeHead(500).end('theirs');
    expect([res.statusCode, reply.isClosed]).toEqual([202, true]);
  });
  expect([reply.status, reply.text, reply.headers.late]).toEqual([202, 'ours', undefined]);
});

it('lets only us end a download', async () => {
  const send = (end) =>
    ask((exchange) => {
      exchange.reply.beginTransfer(200, {});
      exchange.res.write('bytes');
      end(exchange);
    });
  expect((await send(({ reply }) => reply.endTransfer())).text).toBe('bytes');
  await expect(send(({ res }) => res.end())).rejects.toMatchObject(BROKEN);
});

it.each([
  ['one end', (res) => res.end('abc'), 200, 'abc'],
  [
    'a stated length',
    (res) => (res.setHeader('Content-Length', 3).write('abc'), res.end()),
    200,
    'abc',
  ],
  ['no body', (res) => res.writeHead(204).end(), 204, ''],
])(
  'records a reply with %s, and holds it until it is concluded',
  async (_, answer, status, text) => {
    let recorded, sentBefore;
    const reply = await ask(({ res, outcome }) => {
      const { socket } = res;
      const conclude = async ({ reply }) => {
        await setImmediate();
        [recorded, sentBefore] = [[reply.status, String(reply.body)], socket.bytesWritten];
      };
      return runRecorded(outcome, conclude, () => answer(res));
    });
    expect([recorded, [reply.status, reply.text], sentBefore]).toEqual([
      [status, text],
      [status, text],
      0,
    ]);
  },
);

it('breaks off a success whose upload another request has taken over', async () => {
  const conclude = () => Promise.reject({ code: 'UPLOAD_SUPERSEDED' });
  const asking = ask(({ res, outcome }) => runRecorded(outcome, conclude, () => res.end('saved')));
  await expect(asking).rejects.toMatchObject(BROKEN);
});

it('breaks off a success to X5 or tus that had begun before a failure', async () => {
  const asking = ask(({ res, outcome }) => {
    outcome.forbidFalseSuccess();
    outcome.noteOwnReply();
    res.write('so far');
    outcome.noteFailure(500, new Error('Too late'));
    res.end();
  });
  await expect(asking).rejects.toMatchObject(BROKEN);
});

it('tells whether middleware sees the body, inside it or outside', async () => {
  const wrap = (res) => (res.write = res.write.bind(res));
  const seen = [];
  const look = ({ res, reply }) => (
    seen.push([reply.isBodyIntercepted, reply.forgetsChunks]),
    res.end()
  );
  await ask(look);
  await ask(look, wrap);
  await ask((exchange) => (wrap(exchange.res), look(exchange)));
  expect(seen).toEqual([
    [false, true],
    [true, false],
    [true, false],
  ]);
});
