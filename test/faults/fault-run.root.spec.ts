import { KiB, storeAt } from '../support/files.js';
import { powerDisk } from './power-disk.js';
import { fullDisk, kill, longFreeze, powerCut, shortFreeze } from './run/operator.js';
import { faultRun } from './run/run.js';
import { withShelf } from './run/two-stores.js';
import { smallDisk } from './small-disk.js';

function onDisk(disk, outageStatuses) {
  const main = {
    ...disk,
    options: { uploadDir: disk.dir },
    largestFile: 500 * KiB,
    outageStatuses,
  };
  const uploadDir = `${disk.dir}-shelf`;
  return withShelf(main, storeAt(uploadDir), { uploadDir });
}

// Every file stays until the audit.
const mebibytesFor = (faults) => 24 + Math.ceil(faults / 300);
const fillableStore = (faults) => onDisk(smallDisk(mebibytesFor(faults)), [507]);

const freezer = { faults: { longFreeze, shortFreeze }, pauseMs: (random) => random.below(3000) };

const calm = {
  name: 'calm',
  expireAfterMs: 45_000,
  visitors: 48,
  weight: 2,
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
  weight: 1,
  operators: [{ faults: { kill, fullDisk }, pauseMs: (random) => random.below(400) }, freezer],
};

const power = {
  name: 'power',
  expireAfterMs: 20_000,
  visitors: 48,
  weight: 3,
  openStore: (faults) => onDisk(powerDisk(4 * mebibytesFor(faults)), []),
  operators: [{ faults: { powerCut }, pauseMs: (random) => 500 + random.below(7000) }, freezer],
};

// Most of its time goes to requests, whose races need numbers.
const busy = {
  ...harsh,
  name: 'busy',
  weight: 14,
  operators: [
    { faults: { kill }, pauseMs: (random) => random.below(60_000) },
    { faults: { fullDisk }, pauseMs: (random) => random.below(6000) },
    { ...freezer, pauseMs: (random) => random.below(10_000) },
  ],
};

faultRun([busy, calm, harsh, power], { faults: 1500, seeds: 3 });
