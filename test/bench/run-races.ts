import { cleanUp, scratch } from '../support/files.js';
import { median, printHead, printRow, startServer } from './server.js';
import { buildWithout } from './tricks.js';

async function measure({ ours, theirs, fill, prepare, afterRun, pairs = 5 }) {
  const dir = fill && scratch();
  await fill?.(dir);
  const sides = await Promise.all(
    [ours, theirs].map(async ({ work, startState, beforeRun, afterRun, ...options }) => ({
      server: await startServer({ dir, state: await startState?.(), ...options }),
      work,
      beforeRun,
      afterRun,
      runs: [],
    })),
  );
  for (const { server } of sides) await prepare?.(server);
  // The first pair warms both up, and does not count.
  for (let pair = 0; pair <= Number(process.env.PAIRS ?? pairs); pair++) {
    for (const side of pair % 2 ? sides : sides.toReversed()) {
      await side.beforeRun?.(side.server);
      const measured = await side.server.measure(() => side.work(side.server));
      if (pair > 0) side.runs.push(measured);
      await side.afterRun?.(side.server);
      if (!fill) side.server.empty();
      await afterRun?.();
    }
  }
  return sides.map(({ runs }) => runs);
}

function report({ title, peer, target, comparesSize, lineSeconds }, [our, their]) {
  const ratios = our.map(({ seconds }, index) => their[index].seconds / seconds);
  const both = (field, digits) =>
    [our, their].map((runs) => median(runs.map((each) => each[field])).toFixed(digits)).join(' / ');
  const size = comparesSize ? `, size ${(our[0].result / their[0].result).toFixed(3)}×` : '';
  const seconds = median(our.map((run) => run.seconds));
  const line = lineSeconds ? `, ${((100 * lineSeconds) / seconds).toFixed(1)}% of the line` : '';
  const spread = `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`;
  const verdict = target ? `${target}×${median(ratios) < target ? ', missed' : ''}` : '';
  printRow(
    title,
    peer,
    `**${median(ratios).toFixed(2)}×** (${spread})${size}${line}`,
    verdict,
    both('seconds', 2),
    both('cpu', 2),
    both('peak', 0),
  );
}

/** Our side against itself: without one of its tricks, or as the folder BASELINE has it built. */
function againstOtherBuild(race) {
  const build = race.without ? buildWithout(race.without) : process.env.BASELINE;
  const peer = race.without ? `ours without ${race.without}` : 'the baseline';
  return build && { ...race, peer, target: race.without && 1.1, theirs: { ...race.ours, build } };
}

/** Times our server and a peer in alternating pairs, and prints a row of Markdown for each race. */
export async function runRaces(races) {
  if (races.length === 0) return;
  printHead('Work', 'Peer', 'Our speed (range)', 'Target', 'Seconds', 'Server CPU, s', 'Peak MiB');
  for (const race of races) {
    race.before?.();
    const sides = againstOtherBuild(race) ?? race;
    report(sides, await measure(sides).finally(cleanUp));
  }
}
