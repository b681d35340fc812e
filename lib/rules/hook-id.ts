import { digestId } from '../common/ids.js';

const ids = new WeakMap<object, string>();
const countsBySource = new Map<string, number>();

/**
 * Stands for a hook in every process of an app, until its code changes. Closures can share their
 * code and still differ, so those are numbered in the order in which the app's routes name them.
 */
export function hookId(hook: { name: string }, code: string): string {
  const known = ids.get(hook);
  if (known) return known;
  const source = digestId(`${hook.name} ${code}`);
  const number = countsBySource.get(source) ?? 0;
  countsBySource.set(source, number + 1);
  ids.set(hook, `${source}.${number}`);
  return `${source}.${number}`;
}
