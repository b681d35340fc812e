import build from '../support/build.js';

await build();
await import('../../.build/test/test/bench/run.js');
