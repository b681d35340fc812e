import { createHash, randomUUID } from 'node:crypto';

/** 32 hex digits that cannot be guessed. */
export function randomId(): string {
  return randomUUID().replaceAll('-', '');
}

export const isId = (text: unknown) => typeof text === 'string' && /^[0-9a-f]{32}$/.test(text);

/** 32 hex digits that stand for the text. */
export function digestId(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 32);
}
