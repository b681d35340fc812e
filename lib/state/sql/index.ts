export { MysqlState } from './mysql-state.js';
export { PostgresState } from './postgres-state.js';
