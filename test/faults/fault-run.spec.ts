import { KiB } from '../support/files.js';
import { powerDisk } from './power-disk.js';
import { fullDisk, kill, longFreeze, powerCut, shortFreeze } from './run/operator.js';
import { faultRun } from './run/run.js';
import { smallDisk } from './small-disk.js';

const onDisk = (disk, outageStatuses) => ({
  ...disk,
  options: { uploadDir: disk.dir },
  largestFile: 500 * KiB,
  outageStatuses,
});

// Every file stays until the audit.
const mebibytesFor = (faults) => 32 + Math.ceil(faults / 100);
const fillableStore = (faults) => onDisk(smallDisk(mebibytesFor(faults)), [507]);

const freezer = { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(3000) };

const calm = {
  name: 'calm',
  expireAfterMs: 45_000,
  visitors: 32,
  openStore: fillableStore,
  operators: [
    {
      faults: { kill, fullDisk },
      pauseMs: (random, turn) => (turn % 8 === 7 ? 6000 : random.below(400)),
    },
    freezer,
  ],
};

// A node seldom lives for the 5 s that a dead lease takes, so uploads wait longer than their expiry.
const harsh = {
  ...calm,
  name: 'harsh',
  expireAfterMs: 15_000,
  operators: [{ faults: { kill, fullDisk }, pauseMs: (random) => random.below(400) }, freezer],
};

const power = {
  name: 'power',
  expireAfterMs: 20_000,
  visitors: 32,
  openStore: (faults) => onDisk(powerDisk(4 * mebibytesFor(faults)), []),
  operators: [{ faults: { powerCut }, pauseMs: (random) => 500 + random.below(7000) }, freezer],
};

faultRun([power, calm, harsh], { faults: 3000, seeds: 3 });
