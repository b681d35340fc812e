import { bytesOf } from '../../support/files.js';

/** The seed fixes each actor's choices. How the actors interleave is up to the machine. */
export function randomFor(...seed) {
  let state = bytesOf(4, seed.join(' ')).readUInt32LE();
  const below = (limit) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
  return {
    below,
    oneIn: (count) => below(count) === 0,
    pick: (choices) => choices[below(choices.length)],
  };
}
