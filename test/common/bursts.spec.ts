import { setImmediate as nextTurn } from 'node:timers/promises';
import { inBurst } from '../../lib/common/fs/bursts.js';

it('starts a lone call at once, and those beside it together at the end of the turn', async () => {
  const started = [];
  const call = (name) => inBurst(async () => (started.push(name), await nextTurn(), name));
  const calls = [call('a'), call('b')];
  await new Promise(process.nextTick);
  calls.push(call('c'));
  expect(started).toEqual(['a']);
  expect(await Promise.all(calls)).toEqual(['a', 'b', 'c']);
  expect(started).toEqual(['a', 'b', 'c']);
});

it('gives a failure to its caller alone, and counts that call as ended', async () => {
  const fail = () => {
    throw new Error('no');
  };
  const work = () => nextTurn('done');
  const results = await Promise.allSettled([work, fail, work].map(inBurst));
  expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);

  let hasStarted = false;
  const lone = inBurst(async () => (hasStarted = true));
  expect(hasStarted).toBe(true);
  await lone;
});
