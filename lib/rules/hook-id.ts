import { digestId, randomId } from '../common/ids.js';

const ids = new WeakMap<object, string>();

/**
 * Stands for a hook that is made of these very objects and values, and only in this process.
 * Equal code proves nothing: what a function has closed over, is bound to or calls can differ.
 */
export function hookId(parts: unknown[]): string {
  return digestId(JSON.stringify(parts.map(idOf)));
}

/** A function is called as a method of its rules, which matter too if it looks at `this`. */
export function functionId(hook: object, rules: object): string {
  const usesThis = /\b(this|super)\b/.test(Function.prototype.toString.call(hook));
  return hookId(usesThis ? [hook, rules] : [hook]);
}

function idOf(part: unknown): string {
  if (Object(part) !== part) return `${typeof part} ${String(part)}`;
  const id = ids.get(part as object) ?? randomId();
  ids.set(part as object, id);
  return id;
}
