import { type Answer, failureOf, isMarked, isUnknownAction, UploadFailure } from './failure.js';
import { Form } from './form.js';
import type { ClientOptions } from './options.js';
import type { StallTerms } from './stall-watch.js';
import { type Outgoing, send } from './transport.js';
import { factsOf, type UrlFacts } from './url-facts.js';

// The second type asks our server for failures as JSON, which has their `code`. Asking for JSON
// itself would also change the reply of a handler that negotiates.
const ACCEPT = '*/*, application/vnd.dext.failure';
/** The server sends a handler's redirect with this status, which no browser follows by itself. */
const HANDLERS_REDIRECT = 300;
/** Behind a load balancer, one request shows only one of the servers. */
const SERVERS_TO_ASK = 4;

export const ACTION_FIELD = 'DEXT_EXTENSION_ACTION';

export type PostHooks = Pick<Outgoing, 'onSent'> & Pick<StallTerms, 'isServerBusy'>;

/** The upload's URL, and how to talk to it. */
export class Endpoint {
  /** Resolved once, since a page's address can change while it uploads. */
  readonly url: string;
  readonly stallTimeoutMs: number;

  constructor(readonly options: ClientOptions) {
    this.url = resolve(options.url);
    this.stallTimeoutMs = options.stallTimeoutMs ?? 60_000;
  }

  get facts(): UrlFacts {
    return factsOf(this.url);
  }

  /** Only 200 is success, as for X5, or else a handler's redirect. */
  async post(form: Form, signal: AbortSignal, hooks: PostHooks = {}): Promise<Answer> {
    const headers = await this.#headers(signal);
    headers.set('Content-Type', `multipart/form-data; boundary=${form.boundary}`);
    const answer = await send({
      url: this.url,
      method: this.options.method ?? 'POST',
      credentials: this.#credentials,
      headers,
      body: form.finish(),
      items: form.items,
      signal,
      stall: { timeoutMs: this.stallTimeoutMs, isServerBusy: hooks.isServerBusy },
      onSent: hooks.onSent,
    });
    if (isMarked(answer)) this.facts.hasNewServer = true;
    if (answer.status !== 200 && !isHandlersRedirect(answer)) throw failureOf(answer);
    return answer;
  }

  /** The text of a handler's reply, or of the page that it redirects to. */
  async textOf(answer: Answer, signal: AbortSignal): Promise<string> {
    if (!isHandlersRedirect(answer)) return answer.text;
    const { href, origin } = new URL(answer.headers.location!, this.url);
    const page = await send({
      url: href,
      method: 'GET',
      credentials: this.#credentials,
      headers: origin === new URL(this.url).origin ? await this.#headers(signal) : new Headers(),
      body: [],
      items: [],
      signal,
      stall: { timeoutMs: this.stallTimeoutMs },
    });
    if (page.status !== 200) throw failureOf(page);
    return page.text;
  }

  /** Whether a server that does not mark its replies answers here. Only then can a handler's lack the mark. */
  async findsOlderServer(signal: AbortSignal): Promise<boolean> {
    const { facts } = this;
    for (let asked = 0; asked < SERVERS_TO_ASK && !facts.hasOlderServer; asked++) {
      // Cancelling with no key changes nothing, and its reply cannot be mistaken.
      const form = new Form(this.options).field(ACTION_FIELD, 'type=cancelling\r\nkey=');
      try {
        const answer = await this.post(form, signal);
        if (answer.text !== 'cancelled') return false;
        facts.hasOlderServer ||= !isMarked(answer);
      } catch (error) {
        if (signal.aborted || !(error instanceof UploadFailure)) throw error;
        return isUnknownAction(error) || (error.isRetryable && !facts.hasNewServer);
      }
    }
    return !!facts.hasOlderServer;
  }

  get #credentials(): RequestCredentials {
    const { credentials } = this.options;
    return credentials === true || credentials === 'include' ? 'include' : 'same-origin';
  }

  async #headers(signal: AbortSignal): Promise<Headers> {
    const { headers: given } = this.options;
    const headers = new Headers(
      typeof given === 'function' ? await unlessAborted(signal, async () => given()) : { ...given },
    );
    if (!headers.has('Accept')) headers.set('Accept', ACCEPT);
    headers.set('X-Requested-With', 'XMLHttpRequest');
    return headers;
  }
}

const isHandlersRedirect = (answer: Answer) =>
  answer.status === HANDLERS_REDIRECT && !!answer.headers.location;

/** As a link would be, by `<base href>`. Node has no base, and refuses a relative URL when it sends. */
function resolve(url: string): string {
  try {
    return new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href).href;
  } catch {
    return url;
  }
}

/** A token that is slow to come must not hold up a pause or a cancel. */
function unlessAborted<T>(signal: AbortSignal, task: () => Promise<T>): Promise<T> {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void task()
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', abort));
  });
}
