import { HttpException } from '@nestjs/common';
import type { Response } from 'express';
import { asksForJson, PLAIN_TEXT } from '../http/replies.js';

const DEFAULT_BODY_KEYS = ['statusCode', 'message', 'errorCode'];

/**
 * Errors go on to Nest's exception layer, so that the app's filters get them. Only the JSON that
 * Nest would send by default becomes plain text, which is all that X5 shows.
 */
export async function withTextErrors<T>(res: Response, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (asksForJson(res.req)) throw error;
    const json = res.json.bind(res);
    res.json = (body: unknown) => {
      if (res.statusCode < 400 || !isDefaultBody(body, error)) return json(body);
      return res
        .set({ 'Content-Type': PLAIN_TEXT, 'X-Content-Type-Options': 'nosniff' })
        .send(describe(body));
    };
    throw error;
  }
}

function isDefaultBody(body: unknown, error: unknown): body is { message?: unknown } {
  if (typeof body !== 'object' || !body) return false;
  if (error instanceof HttpException && body === error.getResponse()) return true;
  const keys = Object.keys(body);
  return keys.includes('statusCode') && keys.every((key) => DEFAULT_BODY_KEYS.includes(key));
}

function describe(body: { message?: unknown }): string {
  const lines = [body.message].flat();
  return lines.every((line) => typeof line === 'string') ? lines.join('\n') : JSON.stringify(body);
}
