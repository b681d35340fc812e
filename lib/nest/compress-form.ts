import { Inject, Injectable } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import type { NextFunction, Request, Response } from 'express';
import { dismissBody } from '../http/replies.js';
import { parseVindexes, readLargeForm } from '../download/zip/vindexes.js';
import { rethrow } from './dext-upload.exception.js';
import { compressSettings, type DextUploadOptions, OPTIONS } from './dext-upload.options.js';

/** Reads the compress POST ahead of Nest's body parser, which refuses a few thousand vindexes. */
@Injectable()
export class CompressForm {
  readonly #settings: ReturnType<typeof compressSettings>;
  readonly #failures = new WeakMap<Request, unknown>();

  constructor(
    @Inject(OPTIONS) options: DextUploadOptions,
    @Inject(HttpAdapterHost) host: HttpAdapterHost,
  ) {
    this.#settings = compressSettings(options);
    if (!options.compress) return;
    const mount = () =>
      host.httpAdapter?.use((req: Request, res: Response, next: NextFunction) => {
        if (this.#isOurs(req)) void this.#read(req, res).then(next);
        else next();
      }) as void;
    // A testing module gets its adapter only after its providers are made.
    if (host.httpAdapter) mount();
    else host.init$?.subscribe(mount);
  }

  async vindexes(req: Request, res: Response): Promise<string[]> {
    if (req.is('urlencoded') && !req.readableDidRead) await this.#read(req, res);
    try {
      if (this.#failures.has(req)) throw this.#failures.get(req);
      return parseVindexes(req.body, this.#settings.maxEntries);
    } catch (error) {
      rethrow(error);
    }
  }

  /** By the ending, since a prefix and a version can come before it. */
  #isOurs(req: Request): boolean {
    if (req.method !== 'POST' || req.headers['content-encoding'] || !req.is('urlencoded'))
      return false;
    const path = req.path.replace(/\/$/, '').toLowerCase();
    return path.endsWith(`/${this.#settings.path.toLowerCase()}`) && !req.readableDidRead;
  }

  /** A failure waits for the route, so that its reply has the app's CORS headers. */
  async #read(req: Request, res: Response): Promise<void> {
    try {
      req.body = await readLargeForm(req);
    } catch (error) {
      this.#failures.set(req, error);
      delete req.headers['content-type'];
      dismissBody(req, res);
    }
    // How body-parser 1 learns that there is nothing left to read.
    Object.assign(req, { _body: true });
  }
}
