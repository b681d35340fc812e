import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { UploadEngine } from '../core/engine.js';
import { StoredFiles } from '../saved/stored-files.js';

/** Reads and writes saved files by key, on disk or on S3. */
@Injectable()
export class StorageService extends StoredFiles implements OnModuleInit {
  /** @internal */
  constructor(@Inject(UploadEngine) engine: UploadEngine) {
    super(engine.services);
  }

  onModuleInit(): Promise<void> {
    return StoredFiles.servicesOf(this).stores.checkApart();
  }
}
