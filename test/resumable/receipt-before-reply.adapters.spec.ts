import { once } from 'node:events';
import http2 from 'node:http2';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, HttpCode, Post, Res, StreamableFile } from '@nestjs/common';
import { UploadedDextFiles } from '../../lib/index.js';
import { MemoryState } from '../support/memory-state.js';
import { rawOf } from '../support/adapters.js';
import { saveAll, startApp } from '../support/app.js';
import { intercept } from '../support/disk-kinds.js';
import { cleanUp, defer, latch } from '../support/files.js';
import { request } from '../support/http.js';
import { BYTES_TYPE } from '../support/tus.js';

afterEach(cleanUp);

/** Each gives a reply that its client takes for complete without waiting for an end. */
@Controller()
class Replying {
  @Post('nothing')
  async nothing(@UploadedDextFiles() files) {
    await saveAll(files);
  }

  @Post('no-content')
  @HttpCode(204)
  async noContent(@UploadedDextFiles() files) {
    await saveAll(files);
  }

  @Post('early-head')
  async earlyHead(@UploadedDextFiles() files, @Res() res) {
    await saveAll(files);
    res.hijack?.();
    rawOf(res).writeHead(200, { 'content-length': 0 }).flushHeaders();
    rawOf(res).end();
  }

  @Post('stream')
  async stream(@UploadedDextFiles() files) {
    await saveAll(files);
    return new StreamableFile(Readable.from(['sa', 'ved']), { length: 5 });
  }
}

/** Resolves when the client has all that it waits for. */
async function requestByHttp2(url, { method, headers, body }) {
  const { origin, pathname } = new URL(url);
  const session = http2.connect(origin);
  defer(() => session.destroy());
  const stream = session.request({ ':method': method, ':path': pathname, ...headers });
  if (stream.writable) stream.end(body);
  const [head] = await once(stream, 'response');
  const length = head[':status'] === 204 ? 0 : Number(head['content-length']);
  let text = '';
  if (length !== 0) for await (const chunk of stream) if ((text += chunk).length === length) break;
  return { status: head[':status'], headers: head, text };
}

describe.each([
  ['HTTP/1.1', request, {}],
  ['HTTP/2', requestByHttp2, { adapter: 'fastify', adapterOptions: { http2: true } }],
])('over %s', (_, send, extras) => {
  it.each([
    ['nothing', 204, ''],
    ['no-content', 204, ''],
    ['early-head', 204, ''],
    ['stream', 200, 'saved'],
  ])(
    'the reply of /%s is not complete before its receipt is stored',
    async (route, status, text) => {
      const [state, storing, mayStore] = [new MemoryState(), latch(), latch()];
      intercept(state, 'swap', async (swap, ...args) => {
        if (args.at(-1).value.includes('"receipt"')) await (storing.open(), mayStore);
        return swap.apply(state, args);
      });
      const app = await startApp({ state, tus: true }, { controllers: [Replying], ...extras });
      const ask = (url, method, headers = {}, body?) =>
        send(url, { method, headers: { 'tus-resumable': '1.0.0', ...headers }, body });
      const { location } = (await ask(`${app.origin}/${route}`, 'POST', { 'upload-length': 4 }))
        .headers;

      const patch = { 'content-type': BYTES_TYPE, 'upload-offset': 0 };
      const last = ask(location, 'PATCH', patch, 'data');
      await storing;
      expect(await Promise.race([last, sleep(50, 'waiting')])).toBe('waiting');
      mayStore.open();
      expect(await last).toMatchObject({ status, text });
      expect(await ask(location, 'GET')).toMatchObject({ status, text });
      expect([app.saved().length, app.errors]).toEqual([1, []]);
    },
  );
});
