import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Backpressure } from '../../lib/http/backpressure.js';
import { cleanUp, defer, KiB, MiB } from '../support/files.js';

afterEach(() => cleanUp().then(() => nextTurn()));

function open() {
  const body = new PassThrough().resume();
  const backpressure = new Backpressure(body);
  defer(() => backpressure.close());
  return { body, backpressure };
}

it('pauses a body while too many of its bytes wait, and leaves it alone once closed', () => {
  const { body, backpressure } = open();
  const isPausedAfter = (change) => (change(), body.isPaused());
  expect(isPausedAfter(() => backpressure.hold(MiB - 1))).toBe(false);
  expect(isPausedAfter(() => backpressure.hold(2))).toBe(true);
  expect(isPausedAfter(() => backpressure.release(1))).toBe(true);
  expect(isPausedAfter(() => backpressure.release(1))).toBe(false);
  expect(isPausedAfter(() => backpressure.hold(1))).toBe(true);
  backpressure.close();
  expect(isPausedAfter(() => backpressure.release(MiB))).toBe(true);
});

it('lets a crowd of bodies flow a few in each turn, in order, until all do', async () => {
  const crowd = Array.from({ length: 200 }, open);
  for (const { backpressure } of crowd) backpressure.hold(64 * KiB);
  for (const { backpressure } of crowd) backpressure.release(64 * KiB);

  const firstPaused = () => crowd.findIndex(({ body }) => body.isPaused());
  const places = [firstPaused()];
  while (places.at(-1) !== -1) places.push(await nextTurn().then(firstPaused));
  expect(places).toEqual([...Array.from({ length: 22 }, (_, turn) => 31 + 8 * turn), -1]);
});
