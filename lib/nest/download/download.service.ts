import path from 'node:path';
import type { Readable } from 'node:stream';
import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { isNodeStream } from '../../common/streams.js';
import { ignoring, UploadError } from '../../common/upload-error.js';
import { checkOptions } from '../../core/check-options.js';
import { UploadEngine } from '../../core/engine.js';
import { bufferContent, type Content, fileContent, streamContent } from '../../download/content.js';
import {
  expiryAfter,
  type FileLink,
  nameOf,
  openLink,
  pinOf,
  sealLink,
} from '../../download/file-link.js';
import { type FileLocation, treeAt } from '../../download/roots.js';
import {
  type DownloadOptions,
  sendContent,
  type SendOptions,
} from '../../download/send-content.js';
import type { Exchange } from '../../http/exchange.js';
import { fileNotFound, keySegments } from '../../storage/keys.js';
import type { FileTree } from '../../storage/storage.js';
import type { StoreName } from '../../storage/stores.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { report, rethrow } from '../dext-upload.exception.js';
import { linkSettings } from '../dext-upload.options.js';
import { StorageService } from '../storage.service.js';
import { withTextErrors } from '../text-errors.js';
import { FILE_LINK_SCHEMA, type FileLinkOptions } from './file-link.options.js';
import { hidingLocations } from './hiding-locations.js';
import { encodeSegment, fileLinkBase, WILDCARD } from './link-url.js';

const HOUR_MS = 60 * 60 * 1000;
/** What RFC 9110 asks every server and proxy to take. */
const MAX_URL_LENGTH = 8000;

/** A stored file as X5's `addVirtualFileList` takes it. `vindex` is its key. */
export interface VirtualFile {
  vindex: string;
  name: string;
  size: number;
}

@Injectable()
export class DownloadService {
  /** @internal */
  constructor(
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
    @Inject(StorageService) private readonly files: StorageService,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
  ) {}

  /** Answers a GET or HEAD with a stored file by its key, a buffer or a stream. */
  send(
    res: AppResponse,
    source: string | Uint8Array | Readable,
    options: DownloadOptions = {},
  ): Promise<void> {
    return withTextErrors(this.adapter.get(), res, this.engine.options, (exchange) =>
      this.#send(exchange, source, options).catch(rethrow),
    );
  }

  /**
   * A URL that serves a stored file to whoever has it, as `send` would. Needs the module option
   * `links`. It stores nothing, and gives a link also for a file that is missing.
   */
  async createLink(key: string, options: FileLinkOptions = {}): Promise<string> {
    const settings = linkSettings(this.engine.options);
    if (!settings) throw new TypeError('createLink: give DextUploadModule the option links: true.');
    checkOptions('createLink', options as object, FILE_LINK_SCHEMA);
    if (!keySegments(key)?.length) rethrow(fileNotFound(key));

    const pin = await this.#pinFor(key, options, settings.pin).catch(rethrow);
    const link = { key, options, pin, expiresAt: expiryAfter(options.linkTtlMs ?? HOUR_MS) };
    const token = sealLink(await this.engine.repository.keyring.secret().catch(rethrow), link);
    const url = `${fileLinkBase(this.config, settings)}${token}/${encodeSegment(nameOf(link))}`;
    if (url.length <= MAX_URL_LENGTH) return url;
    throw new TypeError(
      `createLink: the key and options make a URL of ${url.length} characters, and proxies take only ${MAX_URL_LENGTH}.`,
    );
  }

  /** @internal Answers a GET or HEAD of a link. */
  sendLink(res: AppResponse): Promise<void> {
    const adapter = this.adapter.get();
    return withTextErrors(adapter, res, this.engine.options, (exchange) => {
      const { params } = adapter.addressOf(exchange.appRequest);
      const ending = [params[WILDCARD] ?? params['*']].flat().join('/');
      return this.#sendLink(exchange, ending).catch(rethrow);
    });
  }

  /** Every file under a folder, read as you iterate. */
  async *list(
    dir = '',
    { store }: { store?: StoreName } = {},
  ): AsyncGenerator<VirtualFile, void, undefined> {
    for await (const { key, name, size } of this.files.in(store).list(dir))
      yield { vindex: key, name, size };
  }

  /** Says whether there was such a file. */
  async remove(key: string, { store }: { store?: StoreName } = {}): Promise<boolean> {
    return this.files.in(store).remove(key);
  }

  /** A `removeAfter` link is always pinned to a file that exists, so that it cannot remove a later one. */
  async #pinFor(key: string, options: DownloadOptions, pinsAll = false) {
    // An unknown store is refused here, whether or not the file is looked at.
    this.engine.services.stores.get(options.store);
    if (!pinsAll && !options.removeAfter) return undefined;
    const open = async () => this.#tree(options).open(key);
    const file = await open().catch(ignoring('FILE_NOT_FOUND'));
    await file?.close();
    return file || pinsAll ? pinOf(file) : undefined;
  }

  /** `ending` is the link's decoded `token/name`. */
  async #sendLink(exchange: Exchange, ending: string) {
    const [token = ''] = ending.split('/');
    const link = await this.engine.repository.keyring.openWith((secret) => openLink(secret, token));
    if (!link || link.expiresAt < Date.now() || ending !== `${token}/${nameOf(link)}`)
      throw new UploadError('LINK_NOT_FOUND', 'This link is not valid, or has expired.');
    const sending = () => this.#sendFile(exchange, link.key, link.options, link);
    await hidingLocations(this.engine.services.stores, [link.options], sending, nameOf(link));
  }

  async #send(
    exchange: Exchange,
    source: string | Uint8Array | Readable,
    options: DownloadOptions,
  ) {
    if (ArrayBuffer.isView(source)) return serve(exchange, bufferContent(source), options);
    if (isNodeStream(source)) {
      const content = streamContent(source, options.size);
      exchange.res.once('close', () => void content.close());
      return serve(exchange, content, options);
    }
    // From a query string the key can also be missing, or an array: the tree finds no such file.
    return this.#sendFile(exchange, source, options);
  }

  async #sendFile(exchange: Exchange, key: string, options: DownloadOptions, link?: FileLink) {
    const tree = this.#tree(options);
    const file = await tree.open(key);
    if (!file || (link?.pin !== undefined && link.pin !== pinOf(file))) {
      await file?.close();
      throw fileNotFound(key);
    }
    const remove = async () => {
      // A newer upload may have taken the name meanwhile.
      const current = await tree.open(key);
      await current?.close();
      if (pinOf(current) === pinOf(file)) await tree.remove(key);
    };
    return serve(exchange, fileContent(file), {
      ...options,
      filename: options.filename ?? path.posix.basename(key),
      remove,
      redirectLifetimeMs: link && link.expiresAt - Date.now(),
    });
  }

  #tree(location: FileLocation): FileTree {
    return treeAt(this.engine.services.stores, this.engine.folders, location);
  }
}

async function serve(exchange: Exchange, content: Content, options: SendOptions) {
  try {
    await sendContent(exchange, content, options, report);
  } finally {
    await content.close();
  }
}
