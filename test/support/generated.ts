import { createHash } from 'node:crypto';
import http from 'node:http';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { bytesOf, MiB } from './files.js';
import { file, form, FORM_TYPE } from './http.js';
import { Exts } from './x5.js';

const MARK = Buffer.from('<<bytes>>');
// Its length is odd, so that a block stored in the wrong place does not look right.
const PATTERN = bytesOf(4 * MiB + 1);

/** Bytes `start` to `end` of an endless file that is never held in memory. */
export function* generated(start, end) {
  for (let position = start; position < end;) {
    const from = position % PATTERN.length;
    const chunk = PATTERN.subarray(from, from + Math.min(MiB, end - position));
    position += chunk.length;
    yield chunk;
  }
}

export async function sendChunks(url, chunks, options) {
  const req = http.request(url, options);
  const response = new Promise<http.IncomingMessage>((resolve, reject) =>
    req.on('response', resolve).on('error', reject),
  );
  const [res] = await Promise.all([response, pipeline(chunks, req)]);
  const body = await text(res);
  if (res.statusCode >= 300) throw new Error(`${res.statusCode}: ${body}`);
  return { body, headers: res.headers };
}

async function sendForm(url, template, start, end, agent) {
  const at = template.indexOf(MARK);
  function* chunks() {
    yield template.subarray(0, at);
    yield* generated(start, end);
    yield template.subarray(at + MARK.length);
  }
  const headers = {
    'content-type': FORM_TYPE,
    'content-length': template.length - MARK.length + end - start,
  };
  return (await sendChunks(url, chunks(), { method: 'POST', headers, agent })).body;
}

/** Uploads a generated file as a form or by EXTS. `checksums` holds one for each block. */
export async function uploadGenerated(
  url,
  { mode, size, block = 10 * MiB, name = 'large.bin', checksums = [] }: any,
) {
  const agent = new http.Agent({ keepAlive: true });
  try {
    if (mode === 'form') return await sendForm(url, form(file('file', name, MARK)), 0, size, agent);
    const exts = new Exts(url, name, MARK, { size, agent });
    await exts.prepare();
    for (;;) {
      const template = exts.blockBody(block, {
        bytes: MARK,
        checksum: checksums[exts.offset / block] ?? '',
      });
      const end = Math.min(exts.offset + block, size);
      const reply = await sendForm(url, template, exts.offset, end, agent);
      if (end === size) return reply;
      const [, key, offset] = /^key=(.+);size=(\d+)$/.exec(reply);
      Object.assign(exts, { key, offset: Number(offset) });
    }
  } finally {
    agent.destroy();
  }
}

export function hashOfGenerated(size) {
  const hash = createHash('sha256');
  for (const chunk of generated(0, size)) hash.update(chunk);
  return hash.digest('hex');
}
