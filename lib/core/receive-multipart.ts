import { answeredEarly } from '../common/upload-error.js';
import { ACTION_FIELD } from '../common/x5-fields.js';
import { receiveExts } from '../exts/receive-exts.js';
import { SentFields } from '../exts/sent-fields.js';
import type { Delivery } from '../files/delivery.js';
import type { UploadContext } from '../files/upload-context.js';
import { FormRequest } from '../form/form-request.js';
import { FormUpload } from '../form/form-upload.js';
import type { Exchange } from '../http/exchange.js';
import type { Reply } from '../http/replies.js';
import { FormReader, isFilePart } from '../multipart/form-reader.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { checkRequestSize } from '../rules/limits.js';
import { replyAsX5Needs } from './shape-replies.js';

/** Takes a plain form, or any of X5's uploads. */
export async function receiveMultipart(
  exchange: Exchange,
  openContext: () => Promise<UploadContext>,
  repository: UploadRepository,
): Promise<Reply | Delivery> {
  const { headers } = exchange.req;
  let form: FormReader | undefined;
  // By its fields, or by its header if it is answered before any is read.
  const isXhr = headers['x-requested-with']?.toString().toLowerCase() === 'xmlhttprequest';
  replyAsX5Needs(exchange, () => form?.isFromX5 ?? isXhr);
  try {
    const context = await openContext();
    checkRequestSize(context.limits, Number(headers['content-length'] ?? 0));
    form = new FormReader(exchange, context);
    stopOnceAnswered(exchange, form);
    return await route(new FormRequest(context, form), repository);
  } catch (error) {
    form?.abort(error);
    throw error;
  }
}

/** An action field ahead of the first file makes a request EXTS, or part of a direct upload. */
async function route(
  request: FormRequest,
  repository: UploadRepository,
): Promise<Reply | Delivery> {
  const fields = new SentFields();
  let part = await request.next();
  for (; part && !isFilePart(part); part = await request.next()) {
    if (part.name === ACTION_FIELD) return receiveExts(request, part.value, fields, repository);
    fields.add(part);
  }
  return new FormUpload(request).receive(part);
}

function stopOnceAnswered({ reply }: Exchange, form: FormReader): void {
  reply.onceAnswered(() => {
    if (form.isOpen) form.abort(answeredEarly());
  });
}
