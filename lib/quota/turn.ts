import { pollUntil } from '../common/retry.js';
import { readLive, type RecordStore, type StoredRecord } from '../state/record-store.js';

const TURN_MS = 1000;
const POLL_MS = 5;

/**
 * The process that wrote a balance last needs no read before its next write, so it would win every
 * race for as long as it is busy. One that keeps losing takes the turn, and the others wait a moment.
 * Nothing but fairness depends on this.
 */
export class Turn {
  #held?: StoredRecord;

  constructor(
    private readonly state: RecordStore,
    private readonly id: string,
  ) {}

  async waitForOthers(): Promise<void> {
    const isFree = async () => !(await readLive(this.state, 'turn', this.id));
    if (!(await isFree())) await pollUntil(isFree, { firstPauseMs: POLL_MS, totalMs: TURN_MS });
  }

  async take(): Promise<void> {
    if (this.#held && this.#held.expiresAt > Date.now()) return;
    await this.waitForOthers();
    const current = await this.state.read('turn', this.id);
    const content = { value: '{}', lease: '', expiresAt: Date.now() + TURN_MS };
    this.#held = await this.state.swap('turn', this.id, current, content);
  }

  async end(): Promise<void> {
    const held = this.#held;
    this.#held = undefined;
    // If this fails, the turn expires.
    if (held) await this.state.remove('turn', this.id, held).catch(() => false);
  }
}
