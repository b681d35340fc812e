import { setUpWrongly } from '../failures.js';
import type { Connection, Driver, Failure, Parameter } from './driver.js';
import { SqlState, type SqlStateOptions } from './sql-state.js';

interface MysqlConnection {
  execute(
    statement: { sql: string; rowsAsArray: boolean; nestTables: boolean },
    values: Parameter[],
  ): Promise<[unknown, unknown]>;
  release(): void;
  destroy(): void;
}

/** What is used of mysql2/promise's `Pool`. */
interface MysqlPool {
  getConnection(): Promise<MysqlConnection>;
}

const DEFINITION = `(
  kind VARBINARY(16) NOT NULL,
  id VARBINARY(32) NOT NULL,
  revision VARBINARY(32) NOT NULL,
  lease VARBINARY(48) NOT NULL,
  expires_at BIGINT NOT NULL,
  value LONGBLOB NOT NULL,
  PRIMARY KEY (kind, id),
  INDEX by_expiry (kind, expires_at, id)
) ENGINE = InnoDB`;

const FAILURES: Record<string, Failure> = {
  ER_NO_SUCH_TABLE: 'no table',
  ER_DUP_ENTRY: 'exists already',
  ER_LOCK_DEADLOCK: 'lost a race',
  ER_CHECKREAD: 'lost a race',
  ER_ACCESS_DENIED_ERROR: 'bad login',
  ER_ACCESS_DENIED_NO_PASSWORD_ERROR: 'bad login',
  // MySQL answers an unknown user by a random method of login, which it may not have loaded.
  ER_PLUGIN_IS_NOT_LOADED: 'bad login',
  PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED: 'unsafe login',
  ER_BAD_DB_ERROR: 'no database',
  ER_NO_DB_ERROR: 'no database',
  ER_DBACCESS_DENIED_ERROR: 'no permission',
  ER_TABLEACCESS_DENIED_ERROR: 'no permission',
  ER_BAD_FIELD_ERROR: 'other columns',
  ER_NET_PACKET_TOO_LARGE: 'small packets',
};

/** The flag in a write's answer which says that it has not been committed. */
const SERVER_STATUS_IN_TRANS = 1;

/** Keeps upload records, leases, links, quotas and the secret in one table of MySQL or MariaDB. */
export class MysqlState extends SqlState {
  constructor(options: SqlStateOptions<MysqlPool>) {
    // Only the pool that takes callbacks has `promise`.
    if (typeof options?.pool?.getConnection !== 'function' || 'promise' in options.pool)
      throw new TypeError('MysqlState: pool must be a pool of mysql2/promise, or pool.promise().');
    super(driverFor(options.pool), options);
  }
}

const driverFor = (pool: MysqlPool): Driver => ({
  connect: async () => borrow(await pool.getConnection()),
  failureOf: (error) => FAILURES[(error as { code?: string }).code ?? ''],
  quote: '`',
  definition: DEFINITION,
  // INSERT IGNORE would also hide every other error, so a duplicate is left to fail.
  unlessPresent: '',
});

const borrow = (connection: MysqlConnection): Connection => ({
  async run(sql, values) {
    const statement = { sql, rowsAsArray: true, nestTables: false };
    const [result] = await connection.execute(statement, values);
    if (Array.isArray(result)) return { rows: result as unknown[][], changed: 0 };
    const { affectedRows, serverStatus } = result as { affectedRows: number; serverStatus: number };
    if (serverStatus & SERVER_STATUS_IN_TRANS)
      throw setUpWrongly("the pool's connections must have autocommit on, and no open transaction");
    return { rows: [], changed: affectedRows };
  },
  release: () => connection.release(),
  destroy: () => connection.destroy(),
});
