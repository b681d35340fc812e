import path from 'node:path';
import { UploadError } from '../common/upload-error.js';
import { ExtsProtocol } from '../exts/exts-protocol.js';
import type { Delivery } from '../files/delivery.js';
import type { Intake, Services } from '../files/intake.js';
import { runHandler } from '../files/run-handler.js';
import type { Exchange } from '../http/exchange.js';
import { isParsedType, mediaTypeOf } from '../http/media-type.js';
import { PLAIN_TEXT, type Reply } from '../http/replies.js';
import { isMultipart } from '../multipart/media-type.js';
import { limitsFor } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import { DiskFolders } from '../storage/disk/disk-folders.js';
import { DiskState } from '../storage/disk/disk-state.js';
import { DiskStorage } from '../storage/disk/disk-storage.js';
import type { UploadOptions } from './options.js';
import { receiveMultipart } from './receive-multipart.js';
import { Sweeper } from './sweeper.js';

const DAY_MS = 24 * 60 * 60 * 1000;
const done = () => Promise.resolve();
const noFiles = (): Delivery => ({ files: [], isSpent: true, whenIdle: done, release: done });

export type Framework = Pick<Services, 'keepsX5Fields' | 'report' | 'translate' | 'statusOf'>;

export interface UploadRoute {
  rules: RouteRules;
  /** The handler gets the request, and so may read a body of any type itself. */
  seesRequest: boolean;
}

/** All of uploading that does not depend on Nest or Express. */
export class UploadEngine {
  readonly services: Services;
  readonly folders: DiskFolders;
  readonly sweeper: Sweeper;
  readonly #exts: ExtsProtocol;

  constructor(
    readonly options: UploadOptions,
    framework: Framework,
  ) {
    const { fsync = true, expireAfterMs = DAY_MS } = options;
    const uploadDir = path.resolve(options.uploadDir ?? 'files/store');
    const tempDir = path.resolve(options.tempDir ?? path.join(uploadDir, '.tmp'));
    if (tempDir === uploadDir) throw new TypeError('tempDir must not be the same as uploadDir.');

    this.folders = new DiskFolders(uploadDir, tempDir);
    const storage = options.storage ?? new DiskStorage(this.folders, fsync);
    const state = options.state ?? new DiskState(tempDir, fsync);
    this.services = { ...framework, storage, state, uploadDir, expireAfterMs };
    // An empty one is unset: it often comes from an environment variable.
    const secret = options.secret || process.env.DEXT_UPLOAD_SECRET || undefined;
    this.#exts = new ExtsProtocol(this.services, secret);
    this.sweeper = new Sweeper(this.services);
  }

  /** Answers the request, or runs `handler` once its files are whole and gives what that gave. */
  async serve<T>(
    exchange: Exchange,
    route: UploadRoute,
    handler: (delivery: Delivery) => Promise<T>,
  ): Promise<T | undefined> {
    keepRepliesInert(exchange);
    try {
      const received = await this.#receive(exchange, route).catch((error) => {
        exchange.dismissBody();
        throw this.services.translate(error);
      });
      if (!('files' in received)) return void exchange.reply.send(received);
      return await runHandler(exchange, received, this.services, () => handler(received));
    } catch (error) {
      exchange.reply.noteFailure(this.services.statusOf(error));
      throw error;
    }
  }

  /** Picks the wire. It gives either our own answer, or work for the app's handler. */
  async #receive(exchange: Exchange, route: UploadRoute): Promise<Reply | Delivery> {
    const openIntake = () => this.#openIntake(exchange, route.rules);
    if (isMultipart(exchange.req.headers))
      return receiveMultipart(exchange, openIntake, this.#exts);
    if (!route.seesRequest) refuseUnreadBody(exchange);
    return noFiles();
  }

  async #openIntake(exchange: Exchange, rules: RouteRules): Promise<Intake> {
    if (exchange.hasLostBody) {
      const reader = 'Other middleware, or a second DextUploadModule,';
      throw new UploadError('MISCONFIGURED', `${reader} has already read this upload.`);
    }
    const limits = await limitsFor(rules, exchange.appRequest);
    return { exchange, rules, limits, services: this.services };
  }
}

/** Replies repeat file names, which a browser must not take for markup. */
function keepRepliesInert({ res, reply }: Exchange): void {
  reply.shape(({ status, isEmpty }) => {
    res.setHeader('X-Content-Type-Options', 'nosniff');
    if (isEmpty && !res.hasHeader('Content-Type')) res.setHeader('Content-Type', PLAIN_TEXT);
    return status;
  });
}

/** The handler would run without files, and the client would take its 200 for a stored file. */
function refuseUnreadBody({ req, hasUnreadBody }: Exchange): void {
  if (!hasUnreadBody || isParsedType(mediaTypeOf(req.headers))) return;
  const advice = 'Send files as multipart/form-data, as `curl -F file=@photo.png` does.';
  throw new UploadError('BODY_UNSUPPORTED', `This route cannot read the request's body. ${advice}`);
}
