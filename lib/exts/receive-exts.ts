import type { FormRequest } from '../form/form-request.js';
import { type Reply, textReply } from '../http/replies.js';
import { UploadDelivery } from '../resumable/upload-delivery.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { type Action, type KeyAction, parseAction, soundName } from './action.js';
import { attach } from './attach.js';
import { readFileless } from './block.js';
import { complete } from './direct/complete.js';
import { sign } from './direct/sign.js';
import { ExtsRequest } from './exts-request.js';
import { prepare } from './prepare.js';
import type { SentFields } from './sent-fields.js';

type Answer = Reply | UploadDelivery;

/** Takes a request that has been read up to and including its action field. */
export function receiveExts(
  request: FormRequest,
  actionText: string,
  fields: SentFields,
  repository: UploadRepository,
): Promise<Answer> {
  async function serve<A extends Action>(action: A, by: (exts: ExtsRequest<A>) => Promise<Answer>) {
    const exts = await ExtsRequest.open(request, action, fields, repository);
    let answer: Answer | undefined;
    try {
      return (answer = await by(exts));
    } finally {
      // A delivery takes the lease with it.
      if (!(answer instanceof UploadDelivery)) await exts.upload.release();
    }
  }

  const action = parseAction(actionText);
  switch (action.type) {
    case 'preparing':
      return serve(action, (exts) => prepare(exts, soundName(actionText, action)));
    case 'attaching':
      return serve(action, attach);
    case 'signing':
      return serve(action, sign);
    case 'completing':
      return serve(action, complete);
    case 'checking':
      return serve(action, check);
    case 'cancelling':
      return serve(action, cancel);
  }
}

/** Tells a client whose last request is silent whether it should go on waiting. It changes nothing. */
async function check(exts: ExtsRequest<KeyAction>): Promise<Reply> {
  await readFileless(exts);
  return textReply((await exts.upload.hasLiveFinisher()) ? 'finishing' : 'idle');
}

/** Answers alike for every key, so that it tells nothing about one. */
async function cancel(exts: ExtsRequest<KeyAction>): Promise<Reply> {
  await readFileless(exts);
  await exts.upload.cancel();
  return textReply('cancelled');
}
