import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf, cleanUp, eventually, KiB, openFilesUnder, sha } from '../support/files.js';
import { file, form, freePort, post, stall } from '../support/http.js';
import { startNode } from '../support/node.js';
import { Exts } from '../support/x5.js';
import { smallDisk } from './small-disk.js';

afterEach(cleanUp);

const FAULTS = Number(process.env.FAULTS ?? 1500);
const SEED = process.env.SEED ?? '1';
const CLIENTS = 8;
// A client waits 5 s on one live node for a dead handler's lease. The operator leaves such a gap
// often enough that no upload expires while it waits.
const EXPIRE_AFTER_MS = 45_000;
const CALM = { everyTurns: 8, ms: 6000 };
const MAX_TRIES = 500;
const EXPECTED_STATUSES = [0, 200, 409, 507];

/** The seed fixes each actor's choices. How the actors interleave is up to the machine. */
function randomFor(actor) {
  let count = 0;
  return (below) => bytesOf(4, `${SEED} ${actor} ${count++}`).readUInt32LE() % below;
}

it(`keeps every promise through ${FAULTS} faults (seed ${SEED})`, async () => {
  const disk = smallDisk(32);
  const ports = [await freePort(), await freePort()];
  const start = (index) =>
    startNode({ uploadDir: disk.dir, port: ports[index], expireAfterMs: EXPIRE_AFTER_MS });
  const nodes = await Promise.all([start(0), start(1)]);
  const urls = nodes.map((node) => node.url);

  const counts = { cut: 0, lostReply: 0, repeat: 0, delay: 0, kill: 0, fullDisk: 0 };
  const inHandlerAtKill = new Set();
  const reported = new Set();
  const background = [];
  let hasFailed = false;
  const goesOn = () =>
    !hasFailed && Object.values(counts).reduce((sum, count) => sum + count) < FAULTS;
  const orLost = (reply) => reply.catch(() => ({ status: 0 }));

  function verify(name, key, bytes) {
    expect([name, sha(disk.read(key))]).toEqual([name, sha(bytes)]);
    reported.add(name);
    fs.rmSync(`${disk.dir}/${key}`);
  }

  /** Gives the reply if the client got one. */
  async function sendWithFault(random, url, body, send, mayDeliverTwice) {
    const kinds = mayDeliverTwice ? ['cut', 'lostReply', 'repeat', 'delay'] : ['cut'];
    const fault = goesOn() && random(3) === 0 ? kinds[random(kinds.length)] : undefined;
    if (fault) counts[fault]++;
    if (fault === 'repeat')
      background.push(sleep(random(40)).then(() => orLost(post(urls[random(2)], body))));
    if (fault === 'lostReply') await orLost(post(url, body));
    if (fault === 'cut' || fault === 'delay') {
      const request = stall(url, body, random(body.length - 4));
      await Promise.race([request.written, request.reply]);
      await sleep(random(10));
      if (fault === 'cut') request.cut();
      else background.push(sleep(random(1500)).then(request.wake));
    }
    const reply = !fault || fault === 'repeat' ? await orLost(send()) : { status: 0 };
    expect([reply.status, reply.text]).toEqual([
      EXPECTED_STATUSES.find((status) => status === reply.status),
      reply.text,
    ]);
    return reply;
  }

  async function uploadByExts(random, name, bytes) {
    const exts = new Exts(urls[0], name, bytes, { withChecksum: true });
    let acknowledged = 0;
    let lastMove = Date.now();
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      exts.url = urls[random(2)];
      let reply = await orLost(exts.prepare());
      const length = 1 + random(200 * KiB) + 8 * KiB;
      while (reply.status === 200) {
        if (exts.offset < acknowledged) {
          const loss = `${name} fell to ${exts.offset} of ${acknowledged} after ${Date.now() - lastMove} ms`;
          await eventually(
            () => expect([loss, inHandlerAtKill.has(name)]).toEqual([loss, true]),
            500,
          );
        }
        if (exts.offset !== acknowledged) lastMove = Date.now();
        acknowledged = exts.offset;
        const isLast = exts.offset + length >= bytes.length;
        const body = exts.blockBody(length);
        exts.url = urls[random(2)];
        reply = await sendWithFault(random, exts.url, body, () => exts.send(body), true);
        if (isLast && reply.status === 200) return reply.text;
      }
      await sleep(random(30));
    }
    throw new Error(`${name} was never uploaded.`);
  }

  async function uploadByForm(random, name, bytes) {
    const body = form(file('file', name, bytes));
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const url = urls[random(2)];
      const reply = await sendWithFault(random, url, body, () => post(url, body), false);
      if (reply.status === 200) return reply.text;
      await sleep(random(30));
    }
    throw new Error(`${name} was never uploaded.`);
  }

  async function client(id) {
    const random = randomFor(id);
    for (let count = 0; goesOn(); count++) {
      const name = `${id}-${count}`;
      const bytes = bytesOf(random(10) === 0 ? random(2) : random(500 * KiB), name);
      verify(
        name,
        await (random(4) === 0 ? uploadByForm : uploadByExts)(random, name, bytes),
        bytes,
      );
    }
  }

  async function operator() {
    const random = randomFor('operator');
    for (let turn = 0; goesOn(); turn++) {
      await sleep(turn % CALM.everyTurns === CALM.everyTurns - 1 ? CALM.ms : random(400));
      if (turn % 2 === 0) {
        const index = random(2);
        await nodes[index].kill();
        for (const name of nodes[index].inHandler) inHandlerAtKill.add(name);
        counts.kill++;
        nodes[index] = await start(index);
      } else {
        disk.fill();
        await sleep(50 + random(200));
        disk.makeRoom();
        counts.fullDisk++;
      }
    }
  }

  const actors = [operator(), ...Array.from({ length: CLIENTS }, (_, id) => client(id))];
  await Promise.allSettled(actors.map((actor) => actor.catch(() => (hasFailed = true))));
  await Promise.all([...actors, ...background]);

  // A kill between the save and the reply leaves a whole file that nobody was told of.
  const untold = disk.saved().map((key) => key.replace(/ \(\d+\)$/, ''));
  expect(untold.filter((name) => !inHandlerAtKill.has(name))).toEqual([]);
  await eventually(() => expect(disk.leftovers()).toEqual([]), 2 * EXPIRE_AFTER_MS);
  await eventually(() =>
    expect(nodes.flatMap((node) => openFilesUnder(disk.dir, node.pid))).toEqual([]),
  );
  expect(Object.values(counts)).not.toContain(0);
  process.stdout.write(
    `${JSON.stringify({ ...counts, files: reported.size, inHandlerAtKill: inHandlerAtKill.size })}\n`,
  );
}, 1_200_000);
