import { setTimeout as sleep } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { UploadEngine } from '../../lib/core/engine.js';
import { randomId } from '../../lib/common/ids.js';
import { blankRecord } from '../../lib/resumable/upload-record.js';
import { UploadRepository } from '../../lib/resumable/upload-repository.js';
import { NO_REQUEST, Upload } from '../../lib/resumable/upload.js';
import { saveAll, startApp } from '../support/app.js';
import { cleanUp, defer, eventually, latch } from '../support/files.js';
import { SHORT_LEASE, useShortLeases } from '../support/lease.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);
useShortLeases();

const DATA = Buffer.from('12345678');
const servicesOf = (app) => app.nest.get(UploadEngine).services;

async function* bytes(text) {
  yield [Buffer.from(text)];
}

/** One upload of 8 bytes. Each `take` stands for a request to a process of its own. */
async function setUp() {
  const app = await startApp();
  const services = servicesOf(app);
  const id = randomId();
  const open = (requester = {}) => {
    const repository = new UploadRepository(services, 'secret');
    return Upload.open(repository, { ...NO_REQUEST, ...requester }, id, blankRecord(id, 8));
  };
  const take = async (mode, requester?) => {
    const lease = await (await open(requester)).takeLease(mode);
    defer(() => lease?.release());
    return lease;
  };
  const stored = () => services.state.read('upload', id);
  return { ...app, state: services.state, partials: services.storage.partials, open, take, stored };
}

const append = (lease, text, mode = 'writing') =>
  lease.append(bytes(text), () => ({ offset: lease.record.offset + text.length, mode }));

describe('a lease', () => {
  it('allows no save if it was taken over before its holder heard that it had it', async () => {
    const { take, state } = await setUp();
    const swap = state.swap.bind(state);
    jest.spyOn(state, 'swap').mockImplementationOnce(async (...args) => {
      const taken = await swap(...args);
      await take('finishing');
      return taken;
    });
    const save = jest.fn(async () => {});
    const late = await take('finishing');
    await expect(late.whileHeld(save)).rejects.toMatchObject({ code: 'UPLOAD_SUPERSEDED' });
    expect(save).not.toHaveBeenCalled();
  });

  it('is given back with the bytes that it records, and the next keeps its epoch', async () => {
    const { take, open } = await setUp();
    const first = await take('writing');
    await append(first, '1234', 'free');
    expect([first.isHeld, (await open()).state]).toEqual([false, 'waiting']);
    expect((await take('writing')).partial).toMatchObject({ offset: 4, epoch: 0 });
  });

  it('is taken from a writer, who is cut off and can record nothing more', async () => {
    const { take, open } = await setUp();
    const cutOff = latch();
    const first = await take('writing', { cutOff: cutOff.open });
    await append(first, '1234');
    expect((await take('writing')).partial).toMatchObject({ offset: 4, epoch: 1 });
    expect(await cutOff).toMatchObject({ code: 'UPLOAD_SUPERSEDED' });
    await expect(append(first, '56')).rejects.toMatchObject({ code: 'UPLOAD_SUPERSEDED' });
    expect([await first.isLost(), (await open()).record.offset]).toEqual([true, 4]);
  });

  it('stays with a finisher whose heart beats, and goes once that has stopped', async () => {
    const { take, open, state } = await setUp();
    const first = await take('finishing');
    expect(await (await open()).tryLease('writing')).toBeUndefined();
    expect(await (await open()).hasLiveFinisher()).toBe(true);

    const frozen = latch();
    const swap = state.swap.bind(state);
    jest.spyOn(state, 'swap').mockImplementationOnce((...args) => frozen.then(() => swap(...args)));
    await eventually(() => state.swap.mock.calls.length > 0);
    const [isLive, second] = await Promise.all([(await open()).hasLiveFinisher(), take('writing')]);
    frozen.open();
    expect([isLive, second.partial.epoch, await first.isLost()]).toEqual([false, 1, true]);
  });

  it.each([
    ['finishing', 0, 0],
    ['finishing', SHORT_LEASE.heartbeatMs / 2, 1],
    ['writing', 0, 1],
  ])(
    'in the mode %s, %i ms after its renewal, takes %i swaps for a save',
    async (mode, age, swaps) => {
      const { take, state } = await setUp();
      let now = performance.now();
      const clock = jest.spyOn(performance, 'now').mockImplementation(() => now);
      defer(() => clock.mockRestore());
      const lease = await take(mode);
      now += age;
      const swap = jest.spyOn(state, 'swap');
      expect(await lease.whileHeld(async () => swap.mock.calls.length)).toBe(swaps);
    },
  );

  it('outlasts a heartbeat whose answer was lost', async () => {
    const { take, state } = await setUp();
    const lease = await take('writing');
    const swap = state.swap.bind(state);
    const lose = (...args) => swap(...args).then(() => Promise.reject(new Error('lost')));
    jest.spyOn(state, 'swap').mockImplementationOnce(lose);
    await eventually(() => state.swap.mock.calls.length > 1);
    await lease.commit({ folder: 'a' });
    expect([lease.isHeld, lease.record.folder]).toEqual([true, 'a']);
  });

  it('leaves no record that holds nothing, unless a writer may still wake', async () => {
    const { take, stored } = await setUp();
    await (await take('writing')).release();
    expect(await stored()).toBeUndefined();
    await take('writing');
    await (await take('writing')).drop('cancelled');
    expect(JSON.parse((await stored()).value)).toMatchObject({ dropped: true });
  });

  it('names no bytes in the store while it is provisional, nor before they are flushed', async () => {
    const { take, open, partials } = await setUp();
    const lease = await take('writing', { mayBringAll: true });
    await append(lease, '12345678', 'finishing');
    const seen = await open();
    expect([seen.state, seen.record.offset, lease.record.offset]).toEqual(['finishing', 0, 8]);
    const offsetsAtFlush = [];
    const note = async () => void offsetsAtFlush.push((await open()).record.offset);
    jest.spyOn(partials, 'flush').mockImplementation(note);
    await lease.release();
    expect([offsetsAtFlush, (await open()).record.offset]).toEqual([[0], 8]);
  });

  it('takes no step that the table of states lacks', async () => {
    const { take } = await setUp();
    const receipt = { status: 200, headers: {}, body: '', url: '' };
    await expect((await take('writing')).finish({ receipt }, { status: 200 })).rejects.toThrow(
      'An upload that is writing cannot become finished.',
    );
  });
});

describe('a request', () => {
  it('takes over from a writer of its own process that is stuck in the storage', async () => {
    const app = await startApp();
    const { partials } = servicesOf(app).storage;
    const stuck = latch();
    defer(stuck.open);
    const write = partials.append.bind(partials);
    const spy = jest.spyOn(partials, 'append');
    spy.mockImplementationOnce((...args) => stuck.then(() => write(...args)));
    const exts = new Exts(app.url, 'a.txt', DATA);
    await exts.prepare();
    const first = exts.fork().block(4);
    await eventually(() => spy.mock.calls.length === 1);
    expect((await exts.upload(4)).text).toBe('a.txt');
    stuck.open();
    expect([(await first).status, app.read('a.txt')]).toEqual([409, DATA]);
  });

  it('does not read the record that its process wrote for the block before', async () => {
    const app = await startApp();
    const exts = new Exts(app.url, 'a.txt', DATA);
    await exts.prepare();
    await exts.block(2);
    const read = jest.spyOn(servicesOf(app).state, 'read');
    expect([(await exts.finish(2)).text, read.mock.calls]).toEqual(['a.txt', []]);
  });

  it('finds the receipt where another process has finished what its own had left', async () => {
    const app = await startApp();
    const other = await startApp({ uploadDir: app.dir });
    const exts = new Exts(app.url, 'a.txt', DATA);
    await exts.prepare();
    await exts.block(4);
    await exts.fork({ url: other.url }).block(4);
    expect([(await exts.block(4)).text, app.calls]).toEqual(['a.txt', []]);
  });

  it('can ask whether the handler is running, and disturbs nothing', async () => {
    const held = latch();
    const app = await startApp({}, { handler: (files) => held.then(() => saveAll(files)) });
    const other = await startApp({ uploadDir: app.dir });
    const exts = new Exts(app.url, 'a.txt', DATA, { key: `new-${'k'.repeat(22)}` });
    const ask = () => Promise.all([app, other].map(({ url }) => exts.fork({ url }).check()));
    expect(await ask()).toEqual(['idle', 'idle']);
    const reply = exts.block(8);
    await eventually(() => app.calls.length === 1);
    await sleep(SHORT_LEASE.heartbeatMs);
    expect(await ask()).toEqual(['finishing', 'finishing']);
    held.open();
    expect([(await reply).text, await ask()]).toEqual(['a.txt', ['idle', 'idle']]);
  });

  it.each([
    ['secret', {}, 'does not give back the secret'],
    ['record', { secret: 's'.repeat(32) }, 'refuses to change the upload'],
  ])('fails with the cause where the store keeps no %s', async (_, options, cause) => {
    const app = await startApp(options);
    jest.spyOn(servicesOf(app).state, 'swap').mockResolvedValue(undefined);
    const reply = await new Exts(app.url, 'a.txt', DATA).upload(8);
    expect([reply.status, reply.text]).toEqual([500, expect.stringContaining(cause)]);
  });
});
