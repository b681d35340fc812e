import { Inject, Injectable } from '@nestjs/common';
import { HOOKS_SCHEMA } from '../core/check-options.js';
import { UploadEngine } from '../core/engine.js';
import { Uploads } from '../core/uploads.js';
import { USE_TICKETS_SCHEMA } from '../core/use-tickets.js';
import type { HooksRule } from './public-types.js';
import { UploadRoutes } from './upload/upload-routes.js';

const SCHEMA = { ...USE_TICKETS_SCHEMA, ...HOOKS_SCHEMA };

/** Uses tickets outside a route, lists and cancels what waits, and checks the storage's health. */
@Injectable()
export class UploadsService extends Uploads<HooksRule> {
  /** @internal */
  constructor(
    @Inject(UploadEngine) engine: UploadEngine,
    @Inject(UploadRoutes) routes: UploadRoutes,
  ) {
    super(engine, { schema: SCHEMA, layersFor: (own) => routes.layersFor([own], 'useTickets') });
  }
}
