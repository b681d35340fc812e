import path from 'node:path';
import type { Readable } from 'node:stream';
import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { isNodeStream } from '../../common/streams.js';
import { UploadError } from '../../common/upload-error.js';
import { checkOptions } from '../../core/check-options.js';
import { UploadEngine } from '../../core/engine.js';
import { bufferContent, type Content, fileContent, streamContent } from '../../download/content.js';
import { expiryAfter, nameOf, openLink, sealLink } from '../../download/file-link.js';
import { treeAt } from '../../download/roots.js';
import { type DownloadOptions, sendContent } from '../../download/send-content.js';
import type { Exchange } from '../../http/exchange.js';
import { fileNotFound, keySegments } from '../../storage/keys.js';
import type { FileTree } from '../../storage/storage.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { report, rethrow } from '../dext-upload.exception.js';
import { linkSettings } from '../dext-upload.options.js';
import { StorageService } from '../storage.service.js';
import { withTextErrors } from '../text-errors.js';
import { FILE_LINK_SCHEMA, type FileLinkOptions } from './file-link.options.js';
import { encodeSegment, fileLinkBase } from './link-url.js';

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
   * `links`. It stores nothing, and does not check that the file exists.
   */
  async createLink(key: string, options: FileLinkOptions = {}): Promise<string> {
    const settings = linkSettings(this.engine.options);
    if (!settings) throw new TypeError('createLink: give DextUploadModule the option links: true.');
    checkOptions('createLink', options as object, FILE_LINK_SCHEMA);
    if (!keySegments(key)?.length) rethrow(fileNotFound(key));

    const link = { key, options, expiresAt: expiryAfter(options.linkTtlMs ?? HOUR_MS) };
    const token = sealLink(await this.engine.repository.keyring.secret().catch(rethrow), link);
    const url = `${fileLinkBase(this.config, settings)}${token}/${encodeSegment(nameOf(link))}`;
    if (url.length <= MAX_URL_LENGTH) return url;
    throw new TypeError(
      `createLink: the key and options make a URL of ${url.length} characters, and proxies take only ${MAX_URL_LENGTH}.`,
    );
  }

  /** @internal Answers a GET or HEAD of a link, given its decoded `token/name`. */
  sendLink(res: AppResponse, ending: string): Promise<void> {
    return withTextErrors(this.adapter.get(), res, this.engine.options, (exchange) =>
      this.#sendLink(exchange, ending).catch(rethrow),
    );
  }

  /** Every file under a folder, read as you iterate. */
  async *list(dir = ''): AsyncGenerator<VirtualFile, void, undefined> {
    for await (const { key, name, size } of this.files.list(dir)) yield { vindex: key, name, size };
  }

  /** Says whether there was such a file. */
  remove(key: string): Promise<boolean> {
    return this.files.remove(key);
  }

  async #sendLink(exchange: Exchange, ending: string) {
    const [token = ''] = ending.split('/');
    const link = await this.engine.repository.keyring.openWith((secret) => openLink(secret, token));
    if (!link || link.expiresAt < Date.now() || ending !== `${token}/${nameOf(link)}`)
      throw new UploadError('LINK_NOT_FOUND', 'This link is not valid, or has expired.');
    await this.#send(exchange, link.key, link.options).catch((error: unknown) => {
      // That error names the key or the root, which a link hides.
      const isMissing = error instanceof UploadError && error.code === 'FILE_NOT_FOUND';
      throw isMissing ? fileNotFound(nameOf(link)) : error;
    });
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
    // From a query string it can also be missing, or an array: the tree finds no such file.
    const key = source;
    const tree = this.#tree(options.root);
    const file = await tree.open(key);
    if (!file) throw fileNotFound(key);
    const filename = options.filename ?? path.posix.basename(key);
    const remove = async () => {
      // A newer upload may have taken the name meanwhile.
      const current = await tree.open(key);
      await current?.close();
      if (current?.etag === file.etag) await tree.remove(key);
    };
    return serve(exchange, fileContent(file), { ...options, filename, remove });
  }

  #tree(root?: string): FileTree {
    return treeAt(this.engine.services.storage, this.engine.folders, root);
  }
}

async function serve(
  exchange: Exchange,
  content: Content,
  options: Parameters<typeof sendContent>[2],
) {
  try {
    await sendContent(exchange, content, options, report);
  } finally {
    await content.close();
  }
}
