import { Readable } from 'node:stream';
import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { ReadBuffers } from '../../common/read-buffers.js';
import { UploadEngine } from '../../core/engine.js';
import { cacheControl, LINK_POLICY, presentationHeaders } from '../../download/download-headers.js';
import { checkPreconditions, hasPreconditions } from '../../download/preconditions.js';
import { treeAt } from '../../download/roots.js';
import { sendBody } from '../../download/send-body.js';
import { type UsingUp, ZipLinks } from '../../download/zip/zip-links.js';
import { planZip, withKey, type ZipEntry } from '../../download/zip/zip-plan.js';
import { ZipSlots } from '../../download/zip/zip-slots.js';
import { zipChunks } from '../../download/zip/zip-stream.js';
import type { Exchange } from '../../http/exchange.js';
import { queryOf } from '../../http/urls.js';
import { localize } from '../../rules/language.js';
import type { Address, AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { report, rethrow } from '../dext-upload.exception.js';
import { compressSettings, type Options } from '../dext-upload.options.js';
import { hidingLocations } from '../download/hiding-locations.js';
import { LINK_PARAMETER, ownPath, zipLinkPath, zipLinkUrl } from '../download/link-url.js';
import { withTextErrors } from '../text-errors.js';

const NO_ADDRESS: Address = { origin: '', base: '', url: '', params: {} };

export interface ZipOptions {
  /** @default the `compress` option's, else 'download.zip' */
  filename?: string;
}

export interface LinkOptions extends ZipOptions {
  /** @default the `compress` option's, else 10 minutes */
  linkTtlMs?: number;
  /**
   * The whole URL path of a route that calls `sendLink`, such as `/api/v1/zips`: neither the global
   * prefix nor a version is added. @default the mounted route, else the request's path
   */
  path?: string;
}

@Injectable()
export class CompressService {
  readonly #settings: ReturnType<typeof compressSettings>;
  readonly #isMounted: boolean;
  readonly #links: ZipLinks;
  readonly #slots: ZipSlots;

  /** @internal */
  constructor(
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
  ) {
    const options: Options = engine.options;
    this.#settings = compressSettings(options);
    this.#isMounted = !!options.compress;
    this.#links = new ZipLinks(engine.services.state);
    this.#slots = new ZipSlots(this.#settings.maxConcurrent, this.#settings.idleTimeoutMs);
  }

  /**
   * Checks that the files exist, and gives a URL that works until one download completes. Without a
   * request, as in a worker, it needs the option `compress.publicUrl`.
   */
  async createLink(
    entries: readonly ZipEntry[],
    req?: object,
    options: LinkOptions = {},
  ): Promise<string> {
    const { linkTtlMs = this.#settings.linkTtlMs } = options;
    if (!(linkTtlMs > 0 && Number.isSafeInteger(Date.now() + linkTtlMs))) {
      throw new TypeError('createLink: linkTtlMs must be a whole number above 0.');
    }
    const { root, path } = this.#destination(req, options);
    const refuse = (error: unknown) => rethrow(localize(error, this.engine.options, req ?? {}));
    await this.#plan(entries).catch(refuse);
    const link = { entries, filename: await this.#filename(req ?? {}, options) };
    const token = await this.#links.create(link, linkTtlMs).catch(refuse);
    this.engine.sweeper.allowFor(linkTtlMs);
    return zipLinkUrl(root, path, token);
  }

  /** Answers a GET or HEAD of a link from `createLink`. */
  sendLink(res: AppResponse): Promise<void> {
    return withTextErrors(this.adapter.get(), res, this.engine.options, async (exchange) => {
      const token = queryOf(exchange.url).get(LINK_PARAMETER) ?? '';
      const { link, usingUp } = await this.#links.open(token).catch(rethrow);
      exchange.reply.onHead(() => exchange.res.setHeader(...LINK_POLICY));
      const sending = () => this.#send(exchange, link.entries, link.filename, usingUp);
      await hidingLocations(this.engine.services.stores, link.entries.map(withKey), sending).catch(
        rethrow,
      );
    });
  }

  /** Answers a GET or HEAD with a zip. */
  send(res: AppResponse, entries: readonly ZipEntry[], options: ZipOptions = {}): Promise<void> {
    return withTextErrors(this.adapter.get(), res, this.engine.options, async (exchange) =>
      this.#send(exchange, entries, await this.#filename(exchange.appRequest, options)).catch(
        rethrow,
      ),
    );
  }

  /** A zip as a stream, which emits any error. Destroy it to stop the work. */
  zip(entries: readonly ZipEntry[]): Readable {
    return Readable.from(this.#build(entries, new ReadBuffers()), { objectMode: false });
  }

  /** Where a link leads. */
  #destination(req: object | undefined, options: LinkOptions) {
    const { publicUrl, path: route } = this.#settings;
    if (!req && !publicUrl)
      throw new TypeError('createLink: give it the request, or set the option compress.publicUrl.');
    const address = req ? this.adapter.get().addressOf(req) : NO_ADDRESS;
    const path =
      options.path ??
      (this.#isMounted ? zipLinkPath(this.config, address, route) : ownPath(address));
    return { root: publicUrl ?? address.origin, path };
  }

  async #send(
    exchange: Exchange,
    entries: readonly ZipEntry[],
    filename: string,
    usingUp?: UsingUp,
  ) {
    // A HEAD or a precondition can end the request before the zip is built, and a missing file still comes first.
    if (exchange.method === 'HEAD' || hasPreconditions(exchange)) await this.#plan(entries);
    const caching = { 'Cache-Control': cacheControl(false) };
    if (checkPreconditions(exchange) === 'not modified')
      return sendBody(exchange, { status: 304, headers: caching }, report);

    const name = /\.zip$/i.test(filename) ? filename : `${filename}.zip`;
    const headers = {
      ...presentationHeaders(name, 'application/zip', false),
      ...caching,
    };
    await sendBody(
      exchange,
      { status: 200, headers, body: (buffers) => this.#build(entries, buffers), ...usingUp },
      report,
    );
  }

  async *#build(entries: readonly ZipEntry[], buffers: ReadBuffers): AsyncGenerator<Buffer> {
    try {
      yield* this.#slots.run(zipChunks(() => this.#plan(entries), buffers));
    } catch (error) {
      rethrow(error);
    }
  }

  #plan(entries: readonly ZipEntry[]) {
    const { services, folders } = this.engine;
    return planZip(
      (location) => treeAt(services.stores, folders, location),
      entries,
      this.#settings.maxEntries,
    );
  }

  async #filename(req: object, options: ZipOptions): Promise<string> {
    const filename = options.filename ?? this.#settings.filename;
    return typeof filename === 'function' ? filename(req) : filename;
  }
}
