export { RedisState } from './redis-state.js';
