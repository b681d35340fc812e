import type { Lease } from '../resumable/lease.js';
import { UploadDelivery } from '../resumable/upload-delivery.js';
import type { UploadRecord } from '../resumable/upload-record.js';
import type { ExtsAction } from './action.js';
import type { ExtsRequest } from './exts-request.js';

export interface ExtsDetails {
  key: string;
  action: ExtsAction;
  meta: UploadRecord;
}

/** Also has what the Express handler gives its `onComplete` as `exts`. */
export class ExtsDelivery extends UploadDelivery {
  readonly details: ExtsDetails;

  constructor({ request, action, fields }: ExtsRequest, lease: Lease, location: string) {
    super(request, lease, location, fields.digests());
    this.details = { key: action.key, action, meta: structuredClone(lease.record) };
  }
}
