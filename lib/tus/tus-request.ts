import type { IncomingHttpHeaders } from 'node:http';
import { UploadError } from '../common/upload-error.js';
import { ownerOf } from '../files/validation.js';
import type { UploadContext } from '../files/upload-context.js';
import type { Reply } from '../http/replies.js';
import type { UploadDelivery } from '../resumable/upload-delivery.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import type { UploadRecord } from '../resumable/upload-record.js';
import { Upload } from '../resumable/upload.js';
import { RequestBody } from './request-body.js';
import { positionOf } from './tus-record.js';
import type { TusHeaders } from './tus-replies.js';
import { formatTusUrl, parseTusUrl, type TusUrl } from './tus-url.js';

const LAST_HTTP_DATE = Date.UTC(9999, 0);

/** Our own reply, or work for the app's handler. */
export type TusAnswer = Reply | UploadDelivery;

export const notFound = (subject = 'The upload') =>
  new UploadError('UPLOAD_NOT_FOUND', `${subject} is unknown, or has expired.`);

/** One tus request, and the upload that it is about. */
export class TusRequest {
  readonly headers: IncomingHttpHeaders;
  readonly body: RequestBody;
  readonly #url: TusUrl;
  #upload?: Upload;

  constructor(
    readonly context: UploadContext,
    private readonly repository: UploadRepository,
  ) {
    const { exchange } = context;
    this.headers = exchange.req.headers;
    this.body = new RequestBody(exchange);
    this.#url = parseTusUrl(exchange.url);
  }

  get isAtEndpoint(): boolean {
    return this.#url.key === undefined;
  }

  /** The path and query at which the upload was created. */
  get endpointUrl(): string {
    return formatTusUrl({ ...this.#url, key: undefined });
  }

  /** The upload's record as it now stands. Throws if there is none. */
  get record(): UploadRecord {
    const record = this.#upload?.record;
    if (!record) throw notFound();
    return record;
  }

  /** Opens the upload that the URL names. */
  async openNamed(): Promise<Upload> {
    const upload = (this.#upload = await this.open(await this.idOf(this.#url.key ?? '')));
    if (!upload.record) throw notFound();
    return upload;
  }

  /** Opens the upload that this request creates. Its first lease stores the record. */
  async openNew(record: UploadRecord): Promise<Upload> {
    return (this.#upload = await this.open(record.id, record));
  }

  /** Opens any upload. Its lease is the caller's to release. */
  open(id: string | undefined, blank?: UploadRecord): Promise<Upload> {
    const requester = {
      cutOff: (error: unknown) => this.body.stop(error),
      hasLeft: () => this.context.exchange.hasClientLeft,
    };
    return Upload.open(this.repository, requester, id, blank);
  }

  async release(): Promise<void> {
    await this.#upload?.release();
  }

  /** Gives `undefined` for a key of another owner's, or of another endpoint's. */
  async idOf(key: string): Promise<string | undefined> {
    return (await this.repository.keyring.open('tus', await this.#keyScope(), key))?.id;
  }

  async locationOf(id: string): Promise<string> {
    const content = { id, size: 0, offset: 0 };
    const key = await this.repository.keyring.seal('tus', await this.#keyScope(), content);
    return this.context.exchange.origin + formatTusUrl({ ...this.#url, key });
  }

  /** What every reply about the upload says. */
  positionHeaders(): TusHeaders {
    const upload = this.#upload;
    if (!upload?.record) return {};
    const { record, expiresAt } = upload;
    const expiry = record.receipt ? undefined : new Date(Math.min(expiresAt, LAST_HTTP_DATE));
    return { 'Upload-Offset': positionOf(record).offset, 'Upload-Expires': expiry?.toUTCString() };
  }

  async #keyScope(): Promise<string> {
    return JSON.stringify([await ownerOf(this.context), this.#url.endpoint]);
  }
}
