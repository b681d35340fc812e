import path from 'node:path';
import type { Readable } from 'node:stream';
import { Inject, Injectable } from '@nestjs/common';
import { isNodeStream } from '../../common/streams.js';
import { UploadEngine } from '../../core/engine.js';
import { bufferContent, type Content, fileContent, streamContent } from '../../download/content.js';
import { treeAt } from '../../download/roots.js';
import { type DownloadOptions, sendContent } from '../../download/send-content.js';
import type { Exchange } from '../../http/exchange.js';
import { fileNotFound } from '../../storage/keys.js';
import type { FileTree } from '../../storage/storage.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { report, rethrow } from '../dext-upload.exception.js';
import { StorageService } from '../storage.service.js';
import { withTextErrors } from '../text-errors.js';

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

  /** Every file under a folder, read as you iterate. */
  async *list(dir = ''): AsyncGenerator<VirtualFile, void, undefined> {
    for await (const { key, name, size } of this.files.list(dir)) yield { vindex: key, name, size };
  }

  /** Says whether there was such a file. */
  remove(key: string): Promise<boolean> {
    return this.files.remove(key);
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
