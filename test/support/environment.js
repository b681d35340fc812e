import { TestEnvironment } from 'jest-environment-node';
import { requireOutside } from './loaded-once.js';

// Jest warns of a worker that is still there half a second after its last test. One that has
// nothing left to do can take that long to free its heap, which this leaves to the system.
// An open handle keeps `beforeExit` from coming, so a leak is still reported.
if (process.send) process.once('beforeExit', () => process.exit());

export default class extends TestEnvironment {
  async setup() {
    await super.setup();
    this.global.requireOutside = requireOutside;
  }
}
