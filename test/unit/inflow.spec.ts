import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Inflow } from '../../lib/http/inflow.js';
import { cleanUp, defer, KiB, MiB } from '../support/files.js';

afterEach(() => cleanUp().then(() => nextTurn()));

function open() {
  const body = new PassThrough().resume();
  const inflow = new Inflow(body);
  defer(() => inflow.close());
  return { body, inflow };
}

it('pauses a body while too many of its bytes wait, and leaves it alone once closed', () => {
  const { body, inflow } = open();
  const isPausedAfter = (change) => (change(), body.isPaused());
  expect(isPausedAfter(() => inflow.hold(MiB - 1))).toBe(false);
  expect(isPausedAfter(() => inflow.hold(2))).toBe(true);
  expect(isPausedAfter(() => inflow.release(1))).toBe(true);
  expect(isPausedAfter(() => inflow.release(1))).toBe(false);
  expect(isPausedAfter(() => inflow.hold(1))).toBe(true);
  inflow.close();
  expect(isPausedAfter(() => inflow.release(MiB))).toBe(true);
});

it('lets a crowd of bodies flow a few in each turn, in order, until all do', async () => {
  const crowd = Array.from({ length: 200 }, open);
  for (const { inflow } of crowd) inflow.hold(64 * KiB);
  for (const { inflow } of crowd) inflow.release(64 * KiB);

  const firstPaused = () => crowd.findIndex(({ body }) => body.isPaused());
  const places = [firstPaused()];
  while (places.at(-1) !== -1) places.push(await nextTurn().then(firstPaused));
  expect(places).toEqual([...Array.from({ length: 22 }, (_, turn) => 31 + 8 * turn), -1]);
});
