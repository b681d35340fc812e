import os from 'node:os';
import { runCounts, runCrowd, runSizes } from './growth.js';
import { NETWORK_RACES } from './network-races.js';
import { RACES, TRICK_RACES } from './races.js';
import { runRaces } from './run-races.js';
import { runS3Races, S3_RACES } from './s3-races.js';

const GROWTH = { sizes: runSizes, counts: runCounts, crowd: runCrowd };

// `npm run bench -- exts crowd` runs only those parts. With no name it runs the races.
const wanted = process.argv.slice(2);
const isRaceWanted = (id) => wanted.length === 0 || wanted.includes('races') || wanted.includes(id);
const known = [
  'races',
  'network',
  'growth',
  'tricks',
  ...[...NETWORK_RACES, ...RACES, ...S3_RACES].map(({ id }) => id),
  ...Object.keys(GROWTH),
];
const unknown = wanted.filter((id) => !known.includes(id));
if (unknown.length > 0)
  throw new Error(`No part is called ${unknown}. There are: ${known.join(' ')}.`);

console.log(
  `${os.availableParallelism()} cores of ${os.cpus()[0].model}, Node ${process.version}. Pairs of figures are ours / the peer's.`,
);
await runRaces(NETWORK_RACES.filter(({ id }) => isRaceWanted(id) || wanted.includes('network')));
await runRaces(RACES.filter(({ id }) => isRaceWanted(id)));
await runRaces(wanted.includes('tricks') ? TRICK_RACES : []);
await runS3Races(S3_RACES.filter(({ id }) => isRaceWanted(id)));
for (const [id, run] of Object.entries(GROWTH)) {
  if (wanted.includes('growth') || wanted.includes(id)) await run();
}
