import { posix } from 'node:path';
import type { PutObjectCommandInput } from '@aws-sdk/client-s3';
import { lookup } from 'mime-types';

// Those that a PUT, a copy and a multipart upload all take, and that no read has to repeat.
const NAMES = [
  'ACL',
  'BucketKeyEnabled',
  'CacheControl',
  'ContentLanguage',
  'Expires',
  'Metadata',
  'ServerSideEncryption',
  'SSEKMSEncryptionContext',
  'SSEKMSKeyId',
  'StorageClass',
  'Tagging',
] as const;

export type ObjectParameters = Pick<PutObjectCommandInput, (typeof NAMES)[number]>;

export type ObjectHeaders = ObjectParameters &
  Pick<PutObjectCommandInput, 'ContentType' | 'ContentDisposition'>;

/** The metadata that stands for the bytes that a save took. */
export const ORIGIN = 'dext-origin';

// A browser that opens one of these runs its script, as the site that served it.
const ACTIVE_TYPE = /html|[/+]xml$|xsl|(java|ecma)script|flash|^message\/|^multipart\//;

export function checkObjectParameters(parameters: ObjectParameters): void {
  const unknown = Object.keys(parameters).find((name) => !NAMES.some((known) => known === name));
  if (unknown === undefined) return;
  throw new TypeError(`S3Storage: objectParameters takes ${NAMES.join(', ')}, not ${unknown}.`);
}

/** The type goes by the saved name alone: what the client claims is not to be trusted. */
export function savedHeaders(key: string, origin: string): ObjectHeaders {
  const type = lookup(posix.extname(key)) || 'application/octet-stream';
  return {
    ContentType: type,
    ContentDisposition: ACTIVE_TYPE.test(type) ? 'attachment' : undefined,
    Metadata: { [ORIGIN]: origin },
  };
}
