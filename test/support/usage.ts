import fs from 'node:fs';

const TICKS_PER_SECOND = 100;

/** What a process uses, as Linux reports it. */
export function usageOf(pid) {
  const read = (name) => fs.readFileSync(`/proc/${pid}/${name}`, 'utf8');
  const memory = (name) => Number(new RegExp(`${name}:\\s*(\\d+)`).exec(read('status'))[1]) * 1024;
  return {
    rss: () => memory('VmRSS'),
    peakRss: () => memory('VmHWM'),
    resetPeak: () => fs.writeFileSync(`/proc/${pid}/clear_refs`, '5'),
    /** User and system time, with that of children that have ended. */
    cpuSeconds: () =>
      read('stat')
        .split(') ')[1]
        .split(' ')
        .slice(11, 15)
        .reduce((sum, ticks) => sum + Number(ticks), 0) / TICKS_PER_SECOND,
  };
}
