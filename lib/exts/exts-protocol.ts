import type { Services } from '../files/intake.js';
import type { FormRequest } from '../form/form-request.js';
import type { Reply } from '../http/replies.js';
import { UploadLedger } from '../resumable/upload-ledger.js';
import { parseAction, soundName } from './action.js';
import { attach } from './attach.js';
import { cancel } from './cancel.js';
import { ExtsDelivery } from './exts-delivery.js';
import { ExtsRequest } from './exts-request.js';
import { prepare } from './prepare.js';

export class ExtsProtocol {
  readonly ledger: UploadLedger;

  constructor(services: Services, secret: string | undefined) {
    this.ledger = new UploadLedger(services, secret);
  }

  /** Takes a request that has been read up to and including its action field. */
  async receive(request: FormRequest, actionText: string): Promise<Reply | ExtsDelivery> {
    const action = parseAction(actionText);
    if (action.type === 'cancelling') return cancel(request, action, this.ledger);

    const exts = await ExtsRequest.open(request, action, this.ledger);
    let result: Reply | ExtsDelivery | undefined;
    try {
      result = await (action.type === 'preparing'
        ? prepare(exts, soundName(actionText, action))
        : attach(exts));
      return result;
    } finally {
      if (!(result instanceof ExtsDelivery)) await exts.upload.release();
    }
  }
}
