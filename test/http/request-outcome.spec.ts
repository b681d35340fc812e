import { createHook } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { UploadError } from '../../lib/common/upload-error.js';
import { textReply } from '../../lib/http/replies.js';
import { RequestOutcome } from '../../lib/http/request-outcome.js';
import { latch } from '../support/files.js';

afterEach(() => jest.useRealTimers());

const takeover = () => new UploadError('UPLOAD_SUPERSEDED', 'Taken over.');
const refusal = Object.assign(new Error('Refused'), { status: 403 });

async function hops(count) {
  while (count-- > 0) await undefined;
}

/** `calls` has each hook as it ends. `before` runs inside the hook of that name. */
function setUp(before: any = {}, others = {}) {
  const res: any = Object.assign(new EventEmitter(), { statusCode: 200, headersSent: false });
  const outcome = new RequestOutcome(res, { isGone: false } as any);
  const [calls, reported] = [[], []];
  const hooks = {
    confirm: async () => before.confirm?.(),
    async conclude({ status, isUnsent }) {
      await before.conclude?.();
      calls.push(`conclude ${status}${isUnsent ? ' unsent' : ''}`);
    },
    async release() {
      await before.release?.();
      calls.push('release');
    },
    ...others,
  };
  const errors = {
    report: (_message, error) => void reported.push(error),
    translate: (error) => error,
    statusOf: (error) => error.status ?? 500,
  };
  const run = (handler = async (): Promise<any> => 'result') =>
    outcome.runHandler(hooks, errors, handler);
  function endReply(status = 200) {
    outcome.noteReplyEnd();
    return outcome.beforeReplyEnds(textReply('', status));
  }
  return { res, outcome, calls, reported, run, endReply };
}

describe('a handler that returns', () => {
  it.each([200, 303, 422])('is judged by its reply of %i, which waits for that', async (status) => {
    const { run, endReply, calls, outcome } = setUp({ release: setImmediate });
    expect([await run(), [...calls], outcome.holdsReply]).toEqual(['result', [], true]);
    expect([await endReply(status), calls]).toEqual([true, [`conclude ${status}`, 'release']]);
  });

  it("has failed if something threw later, whatever a filter's reply says", async () => {
    const { run, endReply, calls, outcome } = setUp();
    await run();
    outcome.noteFailure(403, refusal);
    await endReply(200);
    expect(calls).toEqual(['conclude 403', 'release']);
  });

  it('has failed if another request has taken its files over', async () => {
    const { run, calls } = setUp({ confirm: () => Promise.reject(takeover()) });
    await expect(run()).rejects.toMatchObject({ code: 'UPLOAD_SUPERSEDED' });
    expect(calls).toEqual(['conclude 409', 'release']);
  });

  it('has succeeded if its client has left and no reply comes for ten seconds', async () => {
    jest.useFakeTimers();
    const { run, res, calls } = setUp();
    await run();
    res.emit('close');
    await jest.advanceTimersByTimeAsync(9999);
    expect(calls).toEqual([]);
    await jest.advanceTimersByTimeAsync(1);
    expect(calls).toEqual(['conclude 200 unsent', 'release']);
  });

  it('costs a saved form no listener, no hold of the reply, and few promises', async () => {
    const done = Promise.resolve();
    const release = jest.fn(() => done);
    const form = { isAllSaved: true, confirm: undefined, conclude: undefined, release };
    const { run, res, outcome } = setUp({}, form);
    await setImmediate();
    let promises = 0;
    const counter = createHook({ init: (_id, type) => void (type === 'PROMISE' && promises++) });
    counter.enable();
    await run(() => done);
    counter.disable();
    expect([release.mock.calls.length, res.eventNames(), outcome.holdsReply]).toEqual([
      1,
      [],
      false,
    ]);
    expect(promises).toBeGreaterThan(0);
    expect(promises).toBeLessThanOrEqual(8);
  });
});

describe('a handler that replies by itself', () => {
  it.each([0, 1, 3, 10, 1000])(
    'is released first, if it returns %i promises later',
    async (count) => {
      const { run, endReply, calls } = setUp({ release: setImmediate });
      let callsAtEnd;
      await run(async () => {
        callsAtEnd = endReply().then(() => [...calls]);
        await hops(count);
      });
      expect(await callsAtEnd).toEqual(['conclude 200', 'release']);
    },
  );

  it('may wait for that reply, and keeps its files until it ends', async () => {
    const { run, endReply, calls } = setUp();
    const seen = await run(async () => [await endReply(), ...calls]);
    expect([seen, calls]).toEqual([
      [true, 'conclude 200'],
      ['conclude 200', 'release'],
    ]);
  });

  it('is not judged again when it then throws, and is released only once concluded', async () => {
    const mayConclude = latch();
    const { run, endReply, calls } = setUp({ conclude: () => mayConclude });
    const running = run(() => (void endReply(), Promise.reject(refusal))).catch((error) => error);
    await setImmediate();
    expect(calls).toEqual([]);
    mayConclude.open();
    expect([await running, calls]).toEqual([refusal, ['conclude 200', 'release']]);
  });
});

it('settles each try of a handler that is retried', async () => {
  const { run, endReply, calls } = setUp();
  await expect(run(() => Promise.reject(refusal))).rejects.toBe(refusal);
  await run();
  await endReply();
  expect(calls).toEqual(['conclude 403', 'release', 'conclude 200', 'release']);
});

it.each([
  ['has been answered', ({ res }) => (res.headersSent = true)],
  ['nobody waits for', ({ outcome }) => outcome.noteNobodyWaits()],
])('runs no handler for a request that %s', async (_, happen) => {
  const request = setUp();
  happen(request);
  expect([await request.run(), request.calls]).toEqual([undefined, ['conclude 500', 'release']]);
});

it.each([
  ['conclude', takeover(), 200, false, ['release']],
  ['conclude', takeover(), 500, true, ['release']],
  ['conclude', new Error('Outage'), 200, true, ['release']],
  ['release', new Error('Outage'), 200, true, ['conclude 200']],
])('logs that %s failed with %s, and lets a %i out: %s', async (hook, error, status, may, left) => {
  const { run, endReply, calls, reported } = setUp({ [hook]: () => Promise.reject(error) });
  await run();
  expect([await endReply(status), calls, reported]).toEqual([may, left, [error]]);
});

it.each([
  ['nobody has answered', () => {}, 500],
  ['we have answered', ({ outcome }) => outcome.noteOwnReply(), 200],
  ['the handler has returned', ({ run }) => run(), 200],
  ['a hook has refused', ({ outcome }) => outcome.noteFailure(403, refusal), 403],
  [
    'the handler was given up on',
    ({ run, outcome }) => run(async () => outcome.noteNobodyWaits()),
    500,
  ],
])('changes a 200 only for X5 and tus, after %s', async (_, happen, status) => {
  const request = setUp();
  const { outcome } = request;
  await happen(request);
  expect(outcome.statusToSend(200)).toBe(200);
  outcome.forbidFalseSuccess();
  expect([outcome.statusToSend(200), outcome.statusToSend(404)]).toEqual([status, 404]);
});
