import fs from 'node:fs';
import { Readable } from 'node:stream';
import mysqlWithCallbacks from 'mysql2';
import pg from 'pg';
import { randomId } from '../../lib/common/ids.js';
import { MysqlState, PostgresState } from '../../lib/state/sql/index.js';
import { checkStateStore } from '../../lib/testing/check-state-store.js';
import { stateContract } from '../contracts/state.js';
import { startApp } from '../support/app.js';
import { DATABASES, useDatabase } from '../support/databases.js';
import { cleanUp, defer, eventually } from '../support/files.js';
import { request } from '../support/http.js';
import { openSql } from '../support/sql-pools.js';
import { Exts } from '../support/x5.js';
import { zipTexts } from '../support/zip.js';

afterEach(cleanUp);

const content = (value, expiresAt = 1) => ({ value, lease: '', expiresAt });
const create = (state, id = randomId()) => state.swap('upload', id, undefined, content('a'));
const misconfigured = (cause) => ({ code: 'MISCONFIGURED', message: expect.stringMatching(cause) });

function open(settings) {
  const opened = openSql(settings);
  defer(opened.close);
  return opened;
}

const GUIDE = fs.readFileSync('docs/guides/sql.md', 'utf8');
const [POSTGRES_MIGRATION, MYSQL_MIGRATION] = [...GUIDE.matchAll(/```sql\n(.*?)```/gs)].map(
  ([, sql]) => sql,
);

const DIALECTS = {
  postgres: {
    migration: POSTGRES_MIGRATION,
    schema: 'public',
    newUser: (name) => `CREATE USER ${name}`,
    oddPool: { options: '-c default_transaction_isolation=serializable' },
    fill: (table) =>
      `INSERT INTO ${table} SELECT 'upload', md5(n::text), 'r', '', n, 'a' FROM generate_series(1, 20000) n`,
    analyze: (table) => `ANALYZE ${table}`,
    /** With a pool of one. */
    async rowsRead(query, table) {
      await query('SELECT pg_stat_force_next_flush()');
      const sql = `SELECT seq_tup_read + idx_tup_fetch AS n FROM pg_stat_user_tables WHERE relname = '${table}'`;
      return Number((await query(sql))[0].n);
    },
  },
  mariadb: {
    migration: MYSQL_MIGRATION,
    schema: 'test',
    newUser: (name) => `CREATE USER ${name}@localhost`,
    oddPool: { charset: 'latin1', nestTables: true, bigNumberStrings: true, flags: '-FOUND_ROWS' },
    fill: (table) =>
      `INSERT INTO ${table} WITH RECURSIVE step AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM step WHERE n < 200)
       SELECT 'upload', lpad(n, 32, '0'), 'r', '', n, 'a'
       FROM (SELECT (a.n - 1) * 200 + b.n AS n FROM step a, step b WHERE a.n <= 100) numbers`,
    analyze: (table) => `ANALYZE TABLE ${table}`,
    async rowsRead(query) {
      const counters = await query("SHOW SESSION STATUS LIKE 'Handler_read%'");
      return counters.reduce((sum, { Value }) => sum + Number(Value), 0);
    },
  },
};

describe.each(DATABASES)('%s', (name) => {
  const database = useDatabase(name);
  const dialect = DIALECTS[name];

  stateContract(() => {
    const settings = { ...database.newSettings(), size: 2 };
    return [open(settings).state, open({ ...settings, poolOptions: dialect.oddPool }).state];
  });

  it('makes its table once when many nodes start together', async () => {
    for (let round = 0; round < 3; round++) {
      const settings = database.newSettings();
      const nodes = Array.from({ length: 6 }, () => open(settings));
      await Promise.all(nodes.map(({ query }) => query('SELECT 1')));
      await Promise.all(nodes.map(({ state }) => create(state)));
      expect(await nodes[0].query(`SELECT id FROM ${settings.table}`)).toHaveLength(6);
    }
  });

  it("names a missing table, and works on the manual's, which the check leaves as it was", async () => {
    const { state, query } = open({ url: database.url, createTable: false });
    await expect(create(state)).rejects.toMatchObject(misconfigured(/table dext_state is missing/));
    await query(dialect.migration);
    await create(state);
    const before = await query('SELECT * FROM dext_state');
    await checkStateStore(state);
    expect([before.length, await query('SELECT * FROM dext_state')]).toEqual([1, before]);
  }, 60_000);

  it('opens the table of format 4, with its secret, a kept reply and a zip link', async () => {
    const fixture = (file) => fs.readFileSync(`test/fixtures/format-4/sql/${file}`, 'utf8');
    const keys = JSON.parse(fixture('keys.json'))[name];
    const { state, query } = open({ url: database.url, table: 'format_4', createTable: false });
    for (const statement of fixture(`${name}.sql`).trim().split(';\n')) await query(statement);
    const app = await startApp({ state, compress: { resolve: () => [] } });
    fs.writeFileSync(`${app.dir}/보고서.txt`, 'done');

    const retry = new Exts(app.url, '보고서.txt', Buffer.from('done'), { key: keys.done });
    expect([(await retry.block(4)).text, app.calls.length]).toEqual(['보고서.txt', 0]);
    const zip = await request(app.origin + keys.zipLink);
    expect(zipTexts(zip.bytes)).toEqual({ '보고서.txt': 'done' });
  });

  it('takes a schema, and a name that is a keyword', async () => {
    const [id, table] = [randomId(), 'order'];
    const made = await create(open({ url: database.url, table }).state, id);
    const { state } = open({ url: database.url, table: `${dialect.schema}.${table}` });
    expect(await state.read('upload', id)).toEqual(made);
  });

  it('names each fault of set-up', async () => {
    const { query } = open(database.newSettings());
    await query(dialect.newUser('guest'));
    await query('CREATE TABLE posts (title text)');
    // Or mysql2 would not send MySQL a password without TLS.
    const anyKey = name === 'mariadb' ? '?allowPublicKeyRetrieval=true' : '';
    const loginAs = (user) => ({ url: database.url.replace(/\w+@/, `${user}:wrong@`) + anyKey });
    // MySQL turns each unknown user down in one of three ways.
    const strangers = Array.from({ length: 20 }, (_, index) => loginAs(`stranger${index}`));
    const faults = [
      ...strangers.map((settings) => [settings, /refuses the user or password/] as const),
      [{ url: database.url.replace(/\w+$/, 'absent') }, /database or schema .* does not exist/],
      [{ url: database.url.replace(/\w+@/, 'guest@').replace(/test$/, 'mysql') }, /permission/],
      [{ url: database.url, table: 'posts' }, /table posts has other columns/],
    ] as const;
    for (const [settings, cause] of faults)
      await expect(create(open(settings).state)).rejects.toMatchObject(misconfigured(cause));
  });

  it("stays out of the app's transaction on a pool of two", async () => {
    const { state, borrow } = open({ ...database.newSettings(), size: 2 });
    const [apps, id] = [await borrow(), randomId()];
    await apps.query('BEGIN');
    const made = await create(state, id);
    await apps.query('ROLLBACK');
    apps.release();
    expect(await state.read('upload', id)).toEqual(made);
  });

  it('gives 503 within seconds while the pool is full, and does not write later', async () => {
    const { state, borrow } = open({ ...database.newSettings(), size: 1 });
    const [apps, id, start] = [await borrow(), randomId(), performance.now()];
    const failure = await create(state, id).catch((error) => error);
    apps.release();
    expect(performance.now() - start).toBeLessThan(5000);
    expect([failure.status, failure.cause.message]).toEqual([503, expect.stringMatching(/full/)]);
    expect(await state.read('upload', id)).toBeUndefined();
  });

  it('outlives the death of idle connections, and has lost nothing', async () => {
    const [{ state }, id] = [open(database.newSettings()), randomId()];
    const made = await create(state, id);
    await database.kill();
    const failure = await state.read('upload', id).catch((error) => error);
    await database.start();
    expect(failure).toMatchObject({ status: 503 });
    await eventually(async () => expect(await state.read('upload', id)).toEqual(made));
  });

  it('reads few of 20,000 rows for the first that it lists, and for those that expired', async () => {
    const settings = { ...database.newSettings(), size: 1 };
    const { state, query } = open(settings);
    await state.read('upload', randomId());
    await query(dialect.fill(settings.table));
    await query(dialect.analyze(settings.table));
    const before = await dialect.rowsRead(query, settings.table);
    expect(await Readable.from(state.list('upload', 251)).toArray()).toHaveLength(250);
    const listing = state.list('upload');
    for (let count = 0; count < 250; count++) await listing.next();
    const rowsRead = (await dialect.rowsRead(query, settings.table)) - before;
    expect(rowsRead).toBeGreaterThanOrEqual(500);
    expect(rowsRead).toBeLessThan(1500);
  });

  if (name === 'mariadb' && process.env.MYSQLD) {
    it("names the option that a password needs for MySQL's default login", async () => {
      await open(database.newSettings()).query("CREATE USER app IDENTIFIED BY 'right'");
      const { state } = open({ url: database.url.replace(/\w+@/, 'app:right@') });
      await expect(create(state)).rejects.toMatchObject(misconfigured(/ssl or serverPublicKey/));
    });
  }

  if (name === 'mariadb') {
    it('refuses a connection on which a write would stay uncommitted', async () => {
      const [{ state, query }, id] = [open({ ...database.newSettings(), size: 1 }), randomId()];
      await query('SET autocommit = 0');
      await expect(create(state, id)).rejects.toMatchObject(misconfigured(/autocommit/));
      expect(await state.read('upload', id)).toBeUndefined();
    });
  }
});

it('refuses what is no pool, and a wrong option', () => {
  const [pool, callbackPool] = [new pg.Pool(), mysqlWithCallbacks.createPool({})];
  const postgres = (options) => () => new PostgresState(options);
  expect(postgres({ pool: new pg.Client() })).toThrow('pool must be a Pool of the pg package');
  expect(postgres(undefined)).toThrow('pool must be a Pool of the pg package');
  expect(postgres({ pool, table: 'a; b' })).toThrow('PostgresState: table must be a name');
  expect(postgres({ pool, createTable: 'false' })).toThrow('createTable must be true or false');
  expect(postgres({ pool, tableName: 'a' })).toThrow('tableName is not an option');
  expect(() => new MysqlState({ pool: callbackPool as any })).toThrow('pool.promise()');
  expect(new MysqlState({ pool: callbackPool.promise() })).toBeInstanceOf(MysqlState);
});
