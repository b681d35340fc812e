import { retry } from '../../common/retry.js';
import { UploadError } from '../../common/upload-error.js';
import { inTime, setUpWrongly, unavailable } from '../failures.js';
import type { Driver, Failure, Parameter, Result } from './driver.js';

/** For one statement, with its wait for a connection. */
const TIMEOUT_MS = 3000;
const AFTER_A_LOST_RACE = { firstPauseMs: 2, longestPauseMs: 50, totalMs: 1000 };

/** One table in the app's database. A statement runs within seconds, or is given up. */
export class SqlTable {
  /** As a statement names it. */
  readonly name: string;
  readonly #faults: Partial<Record<Failure, string>>;
  #creating?: Promise<unknown>;

  constructor(
    private readonly driver: Driver,
    name: string,
    private readonly mayCreate: boolean,
  ) {
    this.name = name.replace(/\w+/g, (word) => driver.quote + word + driver.quote);
    this.#faults = {
      'no table': `the table ${name} is missing. Create it, or leave createTable on`,
      'bad login': 'the database refuses the user or password',
      'unsafe login': "the login needs the pool's ssl or serverPublicKey option",
      'no database': `the database or schema for the table ${name} does not exist`,
      'no permission': `the database user lacks a permission to create or use the table ${name}`,
      'other columns': `the table ${name} has other columns than the manual gives`,
      'small packets': "a record is larger than the database's max_allowed_packet",
    };
  }

  /** The table is made only once a statement misses it, so its user needs no right to create it. */
  async run(sql: string, parameters: Parameter[]): Promise<Result> {
    try {
      return await this.#runPastRaces(sql, parameters).catch(async (error) => {
        if (this.driver.failureOf(error) !== 'no table' || !this.mayCreate) throw error;
        await (this.#creating ??= this.#create().finally(() => (this.#creating = undefined)));
        return this.#runPastRaces(sql, parameters);
      });
    } catch (error) {
      if (error instanceof UploadError) throw error;
      const failure = this.driver.failureOf(error);
      const fault = failure && this.#faults[failure];
      throw fault ? setUpWrongly(fault, error) : unavailable(error);
    }
  }

  #create(): Promise<Result> {
    const sql = `CREATE TABLE IF NOT EXISTS ${this.name} ${this.driver.definition}`;
    return this.#runPastRaces(sql, []);
  }

  /** A deadlock, or a conflict under strict isolation, undoes the statement. */
  #runPastRaces(sql: string, parameters: Parameter[]): Promise<Result> {
    const hasLostRace = (error: unknown) => this.driver.failureOf(error) === 'lost a race';
    return retry(() => this.#runOnce(sql, parameters), hasLostRace, AFTER_A_LOST_RACE);
  }

  async #runOnce(sql: string, parameters: Parameter[]): Promise<Result> {
    const deadline = performance.now() + TIMEOUT_MS;
    const connection = await this.#connect();
    try {
      const running = connection.run(sql, parameters);
      const timeLeft = Math.max(deadline - performance.now(), TIMEOUT_MS / 3);
      const result = await inTime(running, timeLeft, 'The database did not answer in time.');
      connection.release();
      return result;
    } catch (error) {
      const failure = this.driver.failureOf(error);
      // After any other error, the connection may be dead, or still busy.
      if (failure && failure !== 'small packets') connection.release();
      else connection.destroy();
      if (failure === 'exists already') return { rows: [], changed: 0 };
      throw error;
    }
  }

  /** A connection that comes too late goes back unused, so that an outage queues up no writes. */
  async #connect() {
    const connecting = this.driver.connect();
    try {
      const message = 'The pool gave no connection in time: it is full, or the database is down.';
      return await inTime(connecting, TIMEOUT_MS, message);
    } catch (error) {
      connecting.then((connection) => connection.release()).catch(() => undefined);
      throw error;
    }
  }
}
