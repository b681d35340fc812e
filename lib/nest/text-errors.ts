import { HttpException } from '@nestjs/common';
import type { Exchange } from '../http/exchange.js';
import type { LanguageRules } from '../rules/language.js';
import type { Adapter, AppResponse } from './adapters/adapter.js';
import { localizeException } from './dext-upload.exception.js';

const DEFAULT_BODY_KEYS = ['statusCode', 'message', 'errorCode'];

/**
 * Runs `action` on the response's exchange. Errors go on to Nest's exception layer, ours in the
 * request's language, so that the app's filters get them. Only the JSON that Nest would send by
 * default becomes plain text, which is all that X5 shows.
 */
export async function withTextErrors<T>(
  adapter: Adapter,
  res: AppResponse,
  rules: LanguageRules & { jsonErrors?: boolean },
  action: (exchange: Exchange) => Promise<T>,
): Promise<T> {
  const exchange = adapter.exchangeOf(res);
  try {
    return await action(exchange);
  } catch (thrown) {
    const error = localizeException(thrown, rules, exchange.appRequest);
    if (exchange.wantsJsonErrors(rules)) throw error;
    adapter.replaceJson(res, (body) => {
      if (exchange.res.statusCode < 400 || !isDefaultBody(body, error)) return undefined;
      exchange.res.setHeader('X-Content-Type-Options', 'nosniff');
      return describe(body);
    });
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
