import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { pipeline } from 'node:stream/promises';
import { bytesOf, KiB, MiB } from '../support/files.js';
import { generated, sendChunks } from '../support/generated.js';
import { file, form, post } from '../support/http.js';
import { Exts } from '../support/x5.js';

export const BLOCK = 10 * MiB;

export const writeGenerated = (path, size) =>
  pipeline(generated(0, size), fs.createWriteStream(path));

/** Counts a download into one reused buffer, so that the client is not what is measured. */
export async function download(server, path) {
  let size = 0;
  let status;
  const callback = (length, buffer) => (
    (status ??= buffer.toString('latin1', 9, 12)),
    (size += length),
    true
  );
  const socket = net.connect({
    host: '127.0.0.1',
    port: Number(new URL(server.origin).port),
    onread: { buffer: Buffer.alloc(MiB), callback },
  });
  socket.write(`GET ${path} HTTP/1.0\r\n\r\n`);
  await once(socket, 'close');
  if (status !== '200') throw new Error(`GET ${path} gave ${status}.`);
  return size;
}

/** Runs `task` for each number below `count`, with `clients` keep-alive clients. */
export async function withClients(clients, count, task) {
  const agent = new http.Agent({ keepAlive: true });
  let next = 0;
  const client = async () => {
    while (next < count) await task(next++, agent);
  };
  await Promise.all(Array.from({ length: clients }, client)).finally(() => agent.destroy());
}

export async function postForm(server, parts, agent?, headers = {}) {
  const { status, text } = await post(server.url, form(parts), headers, { agent });
  if (status >= 300) throw new Error(text);
}

const SMALL = bytesOf(10 * KiB);

export const uploadSmallFiles = (server, count, nameOf = (id) => `${id}.bin`) =>
  withClients(32, count, (id, agent) => postForm(server, [file('file', nameOf(id), SMALL)], agent));

export const uploadSmallFilesByExts = (server, count) =>
  withClients(32, count, async (id, agent) => {
    const { status, text } = await new Exts(server.url, `${id}.bin`, SMALL, { agent }).upload(
      BLOCK,
    );
    if (status !== 200) throw new Error(text);
  });

/** Small forms, from this many users in turn. */
export const uploadSmallFilesAs = (server, count, owners) =>
  withClients(32, count, (id, agent) =>
    postForm(server, [file('file', `${id}.bin`, SMALL)], agent, { 'x-user': `${id % owners}` }),
  );

/** Leaves the first of those users with this many tickets. */
export const stageTickets = (server, count) =>
  withClients(4, count / 50, (_, agent) => {
    const files = Array(50).fill(file('file', 'a.bin', 'x'));
    return postForm({ url: `${server.url}/stage` }, files, agent, { 'x-user': '0' });
  });

/** What a server with no protocol gets in the place of an upload's blocks: one body for each. */
export function postBlocks(server, size) {
  return withClients(1, Math.ceil(size / BLOCK), (index, agent) => {
    const [start, end] = [index * BLOCK, Math.min((index + 1) * BLOCK, size)];
    const headers = { 'content-length': end - start };
    return sendChunks(server.url, generated(start, end), { method: 'POST', agent, headers });
  });
}

export async function uploadByTus(endpoint, size, block = BLOCK) {
  const agent = new http.Agent({ keepAlive: true });
  const tus = { 'tus-resumable': '1.0.0' };
  const created = await sendChunks(endpoint, [], {
    method: 'POST',
    agent,
    headers: { ...tus, 'upload-length': size, 'upload-metadata': `filename ${btoa('large.bin')}` },
  });
  for (let offset = 0; offset < size; offset += block) {
    const end = Math.min(offset + block, size);
    const headers = {
      ...tus,
      'upload-offset': offset,
      'content-length': end - offset,
      'content-type': 'application/offset+octet-stream',
    };
    await sendChunks(created.headers.location, generated(offset, end), {
      method: 'PATCH',
      agent,
      headers,
    });
  }
  agent.destroy();
}

/** Random bytes stand in for photos, which deflate no better. The text is a made-up server log. */
export function writePhotosAndText(dir) {
  for (let id = 0; id < 50; id++) fs.writeFileSync(`${dir}/photo-${id}.jpg`, bytesOf(4 * MiB, id));
  const words =
    'upload download report invoice photo contract draft final 보고서 계약서 사진 첨부'.split(' ');
  for (let id = 0; id < 40; id++) {
    const dice = bytesOf(MiB / 4, `log ${id}`);
    let text = '';
    for (let at = 0; text.length < MiB; at += 8) {
      const [a, b, c, d] = dice.subarray(at);
      text += `2026-12-${10 + (id % 20)} ${at} user${a} GET /${words[b % 12]}/${words[c % 12]}/${dice.readUInt16LE(at + 4)} ${d < 240 ? 200 : 404}\n`;
    }
    fs.writeFileSync(`${dir}/log-${id}.txt`, Buffer.from(text).subarray(0, MiB));
  }
}
