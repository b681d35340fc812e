import fc from 'fast-check';
import { parseAction } from '../../lib/exts/action.js';
import { decide } from '../../lib/exts/decide.js';
import { nastyText } from '../support/nasty.js';
import { actionText } from '../support/x5.js';
import { holds, resultOr4xx } from '../support/properties.js';

it('reads the sound lines of an action whatever the name, and refuses junk with a 400', () => {
  holds(nastyText, fc.maxSafeNat(), (name, size) => {
    const action = parseAction(actionText('attaching', 'K', name.replace(/[\r\n]/g, ''), size));
    expect(action).toMatchObject({ type: 'attaching', key: 'K', size, modified: 1766188800000 });
  });
  holds(nastyText, nastyText, (size, rest) => {
    const result = resultOr4xx(() => parseAction(`${rest}\r\ntype=preparing\r\nsize=${size}`));
    return result === 400 || (Number.isSafeInteger(result.size) && result.size >= 0);
  });
});

it.each([
  [5, 'bytes', { offset: 5 }, 'append'],
  [2, 'bytes', { offset: 5 }, 'repeat'],
  [7, 'bytes', { offset: 5 }, 'ignore'],
  [0, 'bytes', undefined, 'ignore'],
  [7, 'middle', { offset: 5 }, 'acknowledge'],
  [7, 'middle', undefined, 'restart'],
  [9, 'last', undefined, 'refuse'],
  [9, 'last', { offset: 5 }, 'refuse'],
  [5, 'last', { offset: 9, receipt: {} }, 'refuse'],
  [9, 'last', { offset: 9 }, 'finish'],
  [9, 'last', { offset: 9, receipt: {} }, 'replay'],
])(
  'decides at byte %i of 9, with %s to come and record %j: %s',
  (position, rest: any, record: any, step) => {
    expect(decide({ position, rest }, record && { size: 9, ...record })).toBe(step);
  },
);
