import type { Connection, Driver, Failure } from './driver.js';
import { SqlState, type SqlStateOptions } from './sql-state.js';

interface ErrorEmitter {
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
}

interface PostgresClient extends ErrorEmitter {
  query(query: {
    text: string;
    values: unknown[];
    rowMode: 'array';
  }): Promise<{ rows: unknown[][]; rowCount: number | null }>;
  release(destroy?: boolean): void;
}

/** What is used of pg's `Pool`. */
interface PostgresPool extends ErrorEmitter {
  readonly totalCount: number;
  connect(): Promise<PostgresClient>;
}

/** The UNIQUE constraint is the index by expiry, in a form that comes with the table in one step. */
const DEFINITION = `(
  kind varchar(16) COLLATE "C" NOT NULL,
  id varchar(32) COLLATE "C" NOT NULL,
  revision varchar(32) NOT NULL,
  lease varchar(48) NOT NULL,
  expires_at bigint NOT NULL,
  value bytea NOT NULL,
  PRIMARY KEY (kind, id),
  UNIQUE (kind, expires_at, id)
)`;

/** By SQLSTATE. */
const FAILURES: Record<string, Failure> = {
  '42P01': 'no table',
  // Even with IF NOT EXISTS, the loser of a race to create a table gets one of these three.
  '23505': 'exists already',
  '42P07': 'exists already',
  '42710': 'exists already',
  '40001': 'lost a race',
  '40P01': 'lost a race',
  '28000': 'bad login',
  '28P01': 'bad login',
  '3D000': 'no database',
  '3F000': 'no database',
  '42501': 'no permission',
  '42703': 'other columns',
};

/** pg also tells of a broken connection in an event, which ends the process if nobody listens. */
const ignoreEvent = () => undefined;

/** Keeps upload records, leases, links, quotas and the secret in one table of PostgreSQL. */
export class PostgresState extends SqlState {
  constructor(options: SqlStateOptions<PostgresPool>) {
    // A Client has `connect` too, and its statements would join the app's transactions.
    if (typeof options?.pool?.totalCount !== 'number')
      throw new TypeError('PostgresState: pool must be a Pool of the pg package.');
    super(driverFor(options.pool), options);
    options.pool.off('error', ignoreEvent);
    options.pool.on('error', ignoreEvent);
  }
}

const driverFor = (pool: PostgresPool): Driver => ({
  connect: async () => borrow(await pool.connect()),
  failureOf: (error) => FAILURES[(error as { code?: string }).code ?? ''],
  quote: '"',
  definition: DEFINITION,
  unlessPresent: 'ON CONFLICT DO NOTHING',
});

function borrow(client: PostgresClient): Connection {
  client.on('error', ignoreEvent);
  return {
    // A statement has no name, since a pooler may give the next one another connection.
    async run(sql, values) {
      let count = 0;
      const text = sql.replaceAll('?', () => `$${++count}`);
      const { rows, rowCount } = await client.query({ text, values, rowMode: 'array' });
      return { rows, changed: rowCount ?? 0 };
    },
    release() {
      client.off('error', ignoreEvent);
      client.release();
    },
    destroy: () => client.release(true),
  };
}
