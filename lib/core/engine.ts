import path from 'node:path';
import type { Request } from 'express';
import type { Exchange } from '../http/exchange.js';
import { dismissBody, type Reply } from '../http/replies.js';
import { UploadError } from '../common/upload-error.js';
import { ExtsProtocol } from '../exts/exts-protocol.js';
import { checkRequestSize, limitsFor } from '../rules/limits.js';
import type { RouteRules } from '../rules/route-rules.js';
import { DiskFolders } from '../storage/disk/disk-folders.js';
import { DiskState } from '../storage/disk/disk-state.js';
import { DiskStorage } from '../storage/disk/disk-storage.js';
import type { Delivery } from '../files/delivery.js';
import { FormReader, isFilePart } from '../multipart/form-reader.js';
import { FormUpload } from '../form/form-upload.js';
import type { Services } from '../files/intake.js';
import { FormRequest } from '../form/form-request.js';
import { ACTION_FIELD } from '../common/x5-fields.js';
import type { UploadOptions } from './options.js';
import { Sweeper } from './sweeper.js';

const DAY_MS = 24 * 60 * 60 * 1000;
const done = () => Promise.resolve();
const noFiles = (): Delivery => ({ files: [], isSpent: true, whenIdle: done, release: done });

export type Framework = Pick<Services, 'keepsX5Fields' | 'report' | 'translate' | 'statusOf'>;

/** Either our own answer, or work for the app's handler. */
export type Reception = { reply: Reply } | { reply?: never; delivery: Delivery };

/** All of uploading that does not depend on Nest or Express. */
export class UploadEngine {
  readonly services: Services;
  readonly folders: DiskFolders;
  readonly sweeper: Sweeper;
  readonly #exts: ExtsProtocol;
  readonly #forms = new WeakMap<Request, FormReader>();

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
    const secret = options.secret ?? (process.env.DEXT_UPLOAD_SECRET || undefined);
    this.#exts = new ExtsProtocol(this.services, secret);
    this.sweeper = new Sweeper(this.services);
  }

  async receive(exchange: Exchange, rules: RouteRules): Promise<Reception> {
    const { res } = exchange;
    const req = exchange.appRequest as Request;
    // Replies repeat file names, which a browser must not take for markup.
    res.setHeader('X-Content-Type-Options', 'nosniff');
    if (!req.is('multipart')) return { delivery: noFiles() };

    let form: FormReader | undefined;
    try {
      if (req.readableDidRead) {
        const reader = 'Other middleware, or a second DextUploadModule,';
        throw new UploadError('MISCONFIGURED', `${reader} has already read this upload.`);
      }
      const limits = await limitsFor(rules, req);
      checkRequestSize(limits, Number(req.headers['content-length'] ?? 0));
      const intake = { exchange, rules, limits, services: this.services };
      form = new FormReader(intake);
      this.#forms.set(req, form);
      // Once something else, such as a timeout, has answered, Node reports no end of the request.
      res.once(
        'finish',
        () =>
          form?.isOpen &&
          form.abort(new UploadError('REQUEST_ABORTED', 'The request was answered early.')),
      );
      const result = await this.#route(new FormRequest(intake, form));
      return 'files' in result ? { delivery: result } : { reply: result };
    } catch (error) {
      form?.abort(error);
      dismissBody(req, res);
      throw this.services.translate(error);
    }
  }

  /** By its fields, or by its header if it was refused before any was read. */
  isFromX5(req: Request): boolean {
    return this.#forms.get(req)?.isFromX5 ?? (req.xhr && !!req.is('multipart'));
  }

  /** An action field ahead of the first file makes a request EXTS. */
  async #route(request: FormRequest): Promise<Reply | Delivery> {
    for (;;) {
      const part = await request.next();
      if (!part || isFilePart(part)) return new FormUpload(request).receive(part);
      if (part.name === ACTION_FIELD) return this.#exts.receive(request, part.value);
    }
  }
}
