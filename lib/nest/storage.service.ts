import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { UploadEngine } from '../core/engine.js';
import { StoredFiles } from '../saved/stored-files.js';

/** Reads and writes saved files by key, on disk or on S3. */
@Injectable()
export class StorageService extends StoredFiles implements OnModuleInit {
  readonly #engine: UploadEngine;

  /** @internal */
  constructor(@Inject(UploadEngine) engine: UploadEngine) {
    super(engine.services);
    this.#engine = engine;
  }

  async onModuleInit(): Promise<void> {
    const { services, sweeper } = this.#engine;
    await services.stores.checkApart().catch(async (error) => {
      // Nest does not shut down an app that has failed to start.
      await sweeper.stop();
      throw error;
    });
  }
}
