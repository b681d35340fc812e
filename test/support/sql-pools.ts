import { createRequire } from 'node:module';
import { MysqlState, PostgresState } from '../../lib/state/sql/index.js';

// Each is loaded when first used, since most processes of the tests need neither.
const require = createRequire(import.meta.url);
const pg = () => require('pg') as typeof import('pg');
const mysql = () => require('mysql2/promise') as typeof import('mysql2/promise');

/** Gives a pool of the right package for the URL, and a state store on it. */
export function openSql({ url, size = 10, poolOptions = {}, ...options }: any) {
  if (url.startsWith('postgres')) {
    const pool = new (pg().Pool)({ connectionString: url, max: size, ...poolOptions });
    return {
      state: new PostgresState({ pool, ...options }),
      query: async (sql): Promise<any> => (await pool.query(sql)).rows,
      borrow: (): Promise<any> => pool.connect(),
      close: () => pool.end(),
    };
  }
  const pool = mysql().createPool({ uri: url, connectionLimit: size, ...poolOptions });
  return {
    state: new MysqlState({ pool, ...options }),
    query: async (sql): Promise<any> => (await pool.query(sql))[0],
    borrow: (): Promise<any> => pool.getConnection(),
    close: () => pool.end(),
  };
}
