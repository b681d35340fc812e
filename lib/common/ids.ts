import { createHash, randomUUID } from 'node:crypto';

/** 32 hex digits that cannot be guessed. */
export function randomId(): string {
  return randomUUID().replaceAll('-', '');
}

/** 32 hex digits that stand for the text. */
export function digestId(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 32);
}
