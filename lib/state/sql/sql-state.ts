import { randomId } from '../../common/ids.js';
import type { RecordContent, StateRecord, StateStore } from '../state-store.js';
import type { Driver, Parameter } from './driver.js';
import { SqlTable } from './sql-table.js';

const PAGE_SIZE = 100;
const TABLE_NAME = /^([a-z_]\w{0,62}\.)?[a-z_]\w{0,62}$/i;
const COLUMNS = 'id, revision, lease, expires_at, value';

export interface SqlStateOptions<Pool> {
  /** It stays yours to close. Use one that handlers do not, so that uploads never wait behind them. */
  pool: Pool;
  /** A name, or `schema.name`. @default 'dext_state' */
  table?: string;
  /** Makes the table if it is missing. @default true */
  createTable?: boolean;
}

/**
 * Keeps each record in one row. Each call is one statement that commits by itself. A value is
 * stored as bytes, so that no character set or collation can change it.
 */
export class SqlState implements StateStore {
  readonly isShared = true;
  readonly #table: SqlTable;
  readonly #unlessPresent: string;

  constructor(driver: Driver, options: SqlStateOptions<unknown>) {
    const { table = 'dext_state', createTable = true } = options;
    const refuse = (problem: string) => new TypeError(`${new.target.name}: ${problem}.`);
    const unknown = Object.keys(options).find((name) => !/^(pool|table|createTable)$/.test(name));
    if (unknown) throw refuse(`${unknown} is not an option`);
    if (typeof table !== 'string' || !TABLE_NAME.test(table))
      throw refuse('table must be a name or schema.name, in letters, digits and _');
    if (typeof createTable !== 'boolean') throw refuse('createTable must be true or false');
    this.#table = new SqlTable(driver, table, createTable);
    this.#unlessPresent = driver.unlessPresent;
  }

  async read(kind: string, id: string): Promise<StateRecord | undefined> {
    const [found] = await this.#select('kind = ? AND id = ?', [kind, id]);
    return found?.record;
  }

  async swap(
    kind: string,
    id: string,
    expected: StateRecord | undefined,
    { value, lease, expiresAt }: RecordContent,
  ): Promise<StateRecord | undefined> {
    const record = { revision: randomId(), value, lease, expiresAt };
    const { changed } = await (expected
      ? this.#update(kind, id, expected, record)
      : this.#insert(kind, id, record));
    return changed > 0 ? record : undefined;
  }

  async remove(kind: string, id: string, { revision }: StateRecord): Promise<boolean> {
    const sql = `DELETE FROM ${this.#table.name} WHERE kind = ? AND id = ? AND revision = ?`;
    return (await this.#table.run(sql, [kind, id, revision])).changed > 0;
  }

  /** Each page starts after the last row of the one before, which an index finds. */
  async *list(kind: string, expiredBefore?: number) {
    for (let last = { id: '', record: { expiresAt: -1 } }; ;) {
      const { expiresAt } = last.record;
      const page = await (expiredBefore === undefined
        ? this.#select(`kind = ? AND id > ? ORDER BY id LIMIT ${PAGE_SIZE}`, [kind, last.id])
        : this.#select(
            'kind = ? AND expires_at < ? AND expires_at >= ? AND (expires_at > ? OR id > ?) ' +
              `ORDER BY expires_at, id LIMIT ${PAGE_SIZE}`,
            [kind, expiredBefore, expiresAt, expiresAt, last.id],
          ));
      yield* page;
      const lastOfFullPage = page[PAGE_SIZE - 1];
      if (!lastOfFullPage) return;
      last = lastOfFullPage;
    }
  }

  #insert(kind: string, id: string, { revision, lease, expiresAt, value }: StateRecord) {
    return this.#table.run(
      `INSERT INTO ${this.#table.name} (kind, ${COLUMNS}) VALUES (?, ?, ?, ?, ?, ?) ${this.#unlessPresent}`,
      [kind, id, revision, lease, expiresAt, Buffer.from(value)],
    );
  }

  /** Most writes change only the lease, and those do not send the value again. */
  #update(kind: string, id: string, expected: StateRecord, next: StateRecord) {
    const newValue = next.value === expected.value ? [] : [Buffer.from(next.value)];
    const changes = `revision = ?, lease = ?, expires_at = ?${newValue[0] ? ', value = ?' : ''}`;
    return this.#table.run(
      `UPDATE ${this.#table.name} SET ${changes} WHERE kind = ? AND id = ? AND revision = ?`,
      [next.revision, next.lease, next.expiresAt, ...newValue, kind, id, expected.revision],
    );
  }

  async #select(condition: string, parameters: Parameter[]) {
    const sql = `SELECT ${COLUMNS} FROM ${this.#table.name} WHERE ${condition}`;
    const { rows } = await this.#table.run(sql, parameters);
    return rows.map(([id, revision, lease, expiresAt, value]) => ({
      id: String(id),
      record: {
        revision: String(revision),
        value: String(value),
        lease: String(lease),
        expiresAt: Number(expiresAt),
      },
    }));
  }
}
