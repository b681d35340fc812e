export type Parameter = string | number | Buffer;

export interface Result {
  /** Each is a list of its columns. */
  rows: unknown[][];
  /** How many rows a write has changed. */
  changed: number;
}

/** A connection on loan from the app's pool. */
export interface Connection {
  /** Runs one statement, with `?` for each parameter, and commits it. */
  run(sql: string, parameters: Parameter[]): Promise<Result>;
  release(): void;
  destroy(): void;
}

/** What an error of the database means. Any other error is an outage. */
export type Failure =
  | 'no table'
  | 'exists already'
  | 'lost a race'
  | 'bad login'
  | 'unsafe login'
  | 'no database'
  | 'no permission'
  | 'other columns'
  | 'small packets';

/** All that differs between two databases. */
export interface Driver {
  connect(): Promise<Connection>;
  failureOf(error: unknown): Failure | undefined;
  /** What goes around a name. */
  quote: string;
  /** What follows the table's name in CREATE TABLE. */
  definition: string;
  /** What follows an INSERT, so that it changes nothing if the row is there. */
  unlessPresent: string;
}
