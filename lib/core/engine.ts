import path from 'node:path';
import { DAY_MS } from '../common/time.js';
import type { Delivery } from '../files/delivery.js';
import type { UploadContext, Services } from '../files/upload-context.js';
import { takesTickets } from '../files/listed-tickets.js';
import { UploadEvents } from '../files/upload-events.js';
import { checkBounds } from '../files/quota-share.js';
import type { Exchange } from '../http/exchange.js';
import { PLAIN_TEXT, type Reply } from '../http/replies.js';
import type { ErrorHandling } from '../http/request-outcome.js';
import { isMultipart } from '../http/media-type.js';
import { QuotaLedger } from '../quota/quota-ledger.js';
import { Tickets } from '../resumable/tickets.js';
import { UploadRepository } from '../resumable/upload-repository.js';
import { limitsFor } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import { DiskFolders } from '../storage/disk/disk-folders.js';
import { asRecordStore } from '../state/as-record-store.js';
import { DiskState } from '../state/disk/disk-state.js';
import { DiskStorage } from '../storage/disk/disk-storage.js';
import type { Storage } from '../storage/storage.js';
import type { StoreSettings } from '../storage/store.js';
import { Stores } from '../storage/stores.js';
import { receiveTus } from '../tus/receive-tus.js';
import { refuseUnwantedTus } from '../tus/unwanted-tus.js';
import { isTusRequest } from '../tus/tus-replies.js';
import { refuseLostBody, refuseUnparsedTickets, refuseUnsupportedBody } from './check-body.js';
import { completeDelivery } from './complete-delivery.js';
import type { UploadOptions } from './options.js';
import { receiveMultipart } from './receive-multipart.js';
import { Sweeper } from './sweeper.js';

const done = () => Promise.resolve();
const noFiles = (): Delivery => ({ files: [], isAllSaved: true, whenIdle: done, release: done });

/** Works out a request's limits, which may ask the app. A request without files may need none. */
type OpenContext = () => Promise<UploadContext>;

export type Framework = ErrorHandling & Pick<Services, 'keepsX5Fields' | 'warn'>;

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
  readonly repository: UploadRepository;
  readonly tickets: Tickets;

  constructor(
    readonly options: UploadOptions,
    framework: Framework,
  ) {
    const { fsync = true, expireAfterMs = DAY_MS } = options;
    const uploadDir = path.resolve(options.uploadDir ?? 'files/store');
    const tempDir = path.resolve(options.tempDir ?? path.join(uploadDir, '.tmp'));
    if (tempDir === uploadDir) throw new TypeError('tempDir must not be the same as uploadDir.');

    this.folders = new DiskFolders(uploadDir, tempDir);
    const storage: Storage =
      options.storage ?? new DiskStorage(this.folders, fsync, options.minFreeBytes);
    const state = options.state ? asRecordStore(options.state) : new DiskState(tempDir, fsync);
    const stores = new Stores({ storage, uploadDir }, namedStores(options, this.folders));
    for (const store of stores.all) store.storage.useState?.(state);
    const issueTicket: Services['issueTicket'] = (...args) => this.tickets.issue(...args);
    const ledger = new QuotaLedger(state, framework.report, (id) => this.repository.isCounted(id));
    const events = new UploadEvents(options.onEvent?.bind(options), framework.report);
    this.services = {
      ...framework,
      storage,
      stores,
      state,
      ledger,
      hasBoundedRoute: false,
      events,
      uploadDir,
      expireAfterMs,
      issueTicket,
    };
    // An empty one is unset: it often comes from an environment variable.
    const secret = options.secret || process.env.DEXT_UPLOAD_SECRET || undefined;
    this.repository = new UploadRepository(this.services, secret);
    this.tickets = new Tickets(this.repository);
    this.sweeper = new Sweeper(this.services);
  }

  /** Call it at start-up for each route. It throws if the route's rules do not fit together. */
  addRoute({ rules }: UploadRoute, name: string): void {
    if (checkBounds(rules, name)) this.services.hasBoundedRoute = true;
  }

  /**
   * Answers the request, or runs `handler` once its files are whole and gives what that gave.
   * `received` is the wire's own part of the delivery.
   */
  async serve<T>(
    exchange: Exchange,
    route: UploadRoute,
    handler: (delivery: Delivery, received: Delivery) => Promise<T>,
  ): Promise<T | undefined> {
    keepRepliesInert(exchange);
    let context: Promise<UploadContext> | undefined;
    const openContext = () => (context ??= this.#openContext(exchange, route.rules));
    const refuse = (error: unknown): never => {
      exchange.dismissBody();
      this.#noteServerError(exchange, error);
      throw this.services.translate(error);
    };
    try {
      const received = await this.#receive(exchange, route, openContext).catch(refuse);
      if (!('files' in received)) return void exchange.reply.send(received);
      const delivery = await this.#complete(received, route, openContext).catch(refuse);
      return await exchange.outcome
        .runHandler(delivery, this.services, () => handler(delivery, received))
        .catch((error) => {
          this.#noteServerError(exchange, error);
          throw error;
        });
    } catch (error) {
      exchange.outcome.noteFailure(this.services.statusOf(error), error);
      throw error;
    }
  }

  /** Picks the wire. It gives either our own answer, or work for the app's handler. */
  async #receive(
    exchange: Exchange,
    route: UploadRoute,
    openContext: OpenContext,
  ): Promise<Reply | Delivery> {
    const openUnread = () => {
      refuseLostBody(exchange);
      return openContext();
    };
    if (route.rules.tus && isTusRequest(exchange))
      return receiveTus(exchange, openUnread, this.repository);
    if (isMultipart(exchange.req.headers))
      return receiveMultipart(exchange, openUnread, this.repository);
    refuseUnwantedTus(exchange);
    if (!route.seesRequest) refuseUnsupportedBody(exchange);
    if (takesTickets(route.rules)) refuseUnparsedTickets(exchange);
    return noFiles();
  }

  async #complete(received: Delivery, { rules }: UploadRoute, openContext: OpenContext) {
    if (!rules.fields && !rules.rollback && !rules.afterUpload) return received;
    return completeDelivery(await openContext(), received, this.tickets);
  }

  #noteServerError(exchange: Exchange, error: unknown): void {
    const { events, statusOf } = this.services;
    if (statusOf(error) >= 500) events.interrupted(exchange, error);
  }

  async #openContext(exchange: Exchange, rules: RouteRules): Promise<UploadContext> {
    const limits = await limitsFor(rules, exchange.appRequest);
    return { exchange, rules, limits, services: this.services };
  }
}

function namedStores(options: UploadOptions, main: DiskFolders): StoreSettings[] {
  const { stores = {}, fsync = true, minFreeBytes } = options;
  return Object.entries(stores).map(([name, { storage, uploadDir: dir, publicUrl }]) => {
    if (!name) throw new TypeError("A store's name must not be empty.");
    if (!storage === !dir)
      throw new TypeError(`stores.${name} must have either storage or uploadDir.`);
    if (storage) return { name, storage, uploadDir: main.uploadDir, publicUrl };

    const folders = new DiskFolders(path.resolve(dir));
    const disk = new DiskStorage(folders, fsync, minFreeBytes);
    // With the default store on S3, tempDir still holds the state, and so the secret.
    if (options.storage && !options.state && folders.reaches(main.tempDir))
      throw new TypeError(`The store "${name}" and tempDir overlap. Move one out of the other.`);
    return { name, storage: disk, uploadDir: folders.uploadDir, publicUrl };
  });
}

/** Replies repeat file names, which a browser must not take for markup. */
function keepRepliesInert({ res, reply }: Exchange): void {
  reply.shape(({ status, isEmpty }) => {
    res.setHeader('X-Content-Type-Options', 'nosniff');
    if (isEmpty && !res.hasHeader('Content-Type')) res.setHeader('Content-Type', PLAIN_TEXT);
    return status;
  });
}
