import { setImmediate } from 'node:timers/promises';
import type { Request, RequestHandler, Response } from 'express';
import { textReply } from '../http/replies.js';
import { hideSystemError, UploadError } from '../common/upload-error.js';
import { checkOptions, FUNCTION, UPLOAD_SCHEMA } from '../core/check-options.js';
import { UploadEngine } from '../core/engine.js';
import type { UploadOptions } from '../core/options.js';
import { Uploads } from '../core/uploads.js';
import { ExtsDelivery, type ExtsDetails } from '../exts/exts-delivery.js';
import { localize } from '../rules/language.js';
import { mergeRules } from '../rules/route-rules.js';
import type { FileItem } from '../files/file-item.js';
import { StoredFiles } from '../saved/stored-files.js';
import { isMultipart } from '../http/media-type.js';
import { isTusRequest } from '../tus/tus-replies.js';
import { expressExchange, sendStringsAsText } from '../http/express-exchange.js';

export { checkSignature } from '../rules/signatures/check-signature.js';
export type { UploadEvent } from '../files/upload-events.js';
export type { FileItem };

export interface CompletedUpload {
  req: Request;
  res: Response;
  /** The first of `files`. */
  file: FileItem | null;
  files: FileItem[];
  /** Only for EXTS. */
  exts?: ExtsDetails;
}

export interface DEXTUploadX5HandlerOptions extends UploadOptions<Request> {
  /** Runs once a request's files are whole. Return a promise if it is async. */
  onComplete?(upload: CompletedUpload): unknown;
}

export interface DEXTUploadX5Handler extends RequestHandler {
  /** The saved files by key, as Nest's `StorageService` gives them. */
  readonly storage: StoredFiles;
  /** Unfinished uploads and tickets, as Nest's `UploadsService` gives them. */
  readonly uploads: Uploads;
  /** Stops the clean-up timer, and waits for a clean-up that is under way. */
  close(): Promise<void>;
}

const SCHEMA = { ...UPLOAD_SCHEMA, onComplete: FUNCTION };

const report = (message: string, error: unknown) =>
  console.error(`nestjs-dext-upload: ${message}:`, error);

export function createDEXTUploadX5Handler(
  options: DEXTUploadX5HandlerOptions = {},
): DEXTUploadX5Handler {
  // The engine only hands the request back to the hooks.
  const settings = options as UploadOptions;
  checkOptions('createDEXTUploadX5Handler', settings, SCHEMA);
  const route = { rules: mergeRules([settings]), seesRequest: true };
  const engine = new UploadEngine(settings, {
    keepsX5Fields: true,
    report,
    warn: (message) => console.warn(`nestjs-dext-upload: ${message}`),
    statusOf,
    translate: hideSystemError,
  });

  engine.addRoute(route, 'createDEXTUploadX5Handler');
  engine.services.stores.checkApart().catch((error) => report('The stores cannot be used', error));

  async function handle(req: Request, res: Response): Promise<void> {
    const exchange = expressExchange(res);
    sendStringsAsText(res);
    const isReplying = watchForReply(res);
    await engine.serve(exchange, route, async (delivery, received) => {
      const { files } = delivery;
      const exts = received instanceof ExtsDelivery ? received.details : undefined;
      Object.assign(req, { files });
      await options.onComplete?.({ req, res, file: files[0] ?? null, files, exts });
      // A save that was not awaited may have a reply chained to it.
      if (!isReplying()) await delivery.whenIdle().then(() => setImmediate());
    });
    if (!isReplying()) exchange.reply.send(textReply('', res.statusCode));
  }

  const handler: RequestHandler = (req, res, next) => {
    if (route.rules.tus && isForOtherRoute(req, res)) return next();
    handle(req, res).catch((error: unknown) => {
      const status = statusOf(error);
      const isOurs = error instanceof UploadError;
      if (res.headersSent || (!isOurs && status >= 500)) return next(error);
      if (status >= 500) report('An upload failed', error);
      const { message, code } = localize(error, route.rules, req) as UploadError;
      const exchange = expressExchange(res);
      if (exchange.wantsJsonErrors(route.rules))
        res.status(status).json({ statusCode: status, code, message });
      else exchange.reply.send(textReply(String(message), status));
    });
  };
  return Object.assign(handler, {
    storage: new StoredFiles(engine.services),
    uploads: new Uploads(engine),
    close: () => engine.sweeper.stop(),
  });
}

/** For tus the handler is mounted by `use`, which shows it the app's own GET or DELETE there too. */
function isForOtherRoute(req: Request, res: Response): boolean {
  if (req.route || req.method === 'POST' || isMultipart(req.headers)) return false;
  return !isTusRequest(expressExchange(res));
}

/** As Express decides it. */
function statusOf(error: unknown): number {
  const { status, statusCode } = (error ?? {}) as { status?: unknown; statusCode?: unknown };
  const stated = status ?? statusCode;
  return typeof stated === 'number' && stated >= 400 && stated < 600 ? stated : 500;
}

/** Tells whether a reply has begun, also one that will send its headers only later. */
function watchForReply(res: Response): () => boolean {
  let hasBegun = false;
  res.once('pipe', () => (hasBegun = true));
  for (const name of ['render', 'sendFile'] as const) {
    const method = res[name].bind(res) as (...args: unknown[]) => void;
    res[name] = (...args: unknown[]) => {
      hasBegun = true;
      method(...args);
    };
  }
  return () => hasBegun || res.headersSent;
}
