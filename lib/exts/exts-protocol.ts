import type { Reply } from '../http/replies.js';
import type { Services } from '../files/intake.js';
import type { FormRequest } from '../form/form-request.js';
import { parseAction, soundName } from './action.js';
import { attach } from './attach.js';
import { ExtsDelivery } from './exts-delivery.js';
import { ExtsRequest } from './exts-request.js';
import { Keyring } from '../resumable/keyring.js';
import { prepare } from './prepare.js';
import { UploadLedger } from '../resumable/upload-ledger.js';

export class ExtsProtocol {
  readonly keyring: Keyring;
  readonly ledger: UploadLedger;

  constructor(services: Services, secret: string | undefined) {
    this.keyring = new Keyring(services.state, secret);
    this.ledger = new UploadLedger(services);
  }

  /** Takes a request that has been read up to and including its action field. */
  async receive(request: FormRequest, actionText: string): Promise<Reply | ExtsDelivery> {
    const action = parseAction(actionText);
    const exts = await ExtsRequest.open(request, action, this);
    let result: Reply | ExtsDelivery | undefined;
    try {
      result = await (action.type === 'preparing'
        ? prepare(exts, this.ledger, soundName(actionText, action))
        : attach(exts));
      return result;
    } finally {
      if (!(result instanceof ExtsDelivery)) await exts.lease?.release();
    }
  }
}
