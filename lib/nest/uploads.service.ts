import { Inject, Injectable } from '@nestjs/common';
import { UploadEngine } from '../core/engine.js';
import { Uploads } from '../core/uploads.js';

/** Lists and cancels unfinished uploads and tickets, and checks the health of their storage. */
@Injectable()
export class UploadsService extends Uploads {
  /** @internal */
  constructor(@Inject(UploadEngine) engine: UploadEngine) {
    super(engine.repository);
  }
}
