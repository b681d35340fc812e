import os from 'node:os';
import { runCounts, runCrowd, runSizes } from './growth.js';
import { runRaces } from './races.js';

// `npm run bench -- exts sizes` runs only those parts.
const wanted = process.argv.slice(2);
const isWanted = (id) => wanted.length === 0 || wanted.includes(id);

console.log(
  `${os.availableParallelism()} cores of ${os.cpus()[0].model}, Node ${process.version}. Pairs of figures are ours / the peer's.`,
);
await runRaces(isWanted);
if (isWanted('sizes')) await runSizes();
if (isWanted('counts')) await runCounts();
if (isWanted('crowd')) await runCrowd();
