import { isIP } from 'node:net';
import type { S3Client } from '@aws-sdk/client-s3';

/** Directory buckets list in no order, end no prefix but at a `/`, and sign by sessions. */
export const isDirectoryBucket = (bucket: string) => /--xa?-s3$|^arn:[^:]*:s3express:/.test(bucket);

/** The SDK then puts the bucket in the path, whatever `forcePathStyle` says. */
export async function hasIpEndpoint({ config }: S3Client): Promise<boolean> {
  const endpoint = await config.endpoint?.();
  return !!endpoint && isIP(endpoint.hostname.replace(/^\[|\]$/g, '')) > 0;
}

/** Whether a bucket's name means one bucket to both clients. */
export async function isSameServer(a: S3Client, b: S3Client): Promise<boolean> {
  return (await serverOf(a)) === (await serverOf(b));
}

/** Whether one client may read what the other may. Unsure is no. */
export async function isSameAccount(a: S3Client, b: S3Client): Promise<boolean> {
  if (a === b) return true;
  if (!(await isSameServer(a, b))) return false;
  const ids = [a, b].map(async ({ config }) => (await config.credentials()).accessKeyId);
  return Promise.all(ids).then(
    ([first, second]) => first === second,
    () => false,
  );
}

/** Empty for AWS, where a bucket's name is the same in every region. */
async function serverOf({ config }: S3Client): Promise<string> {
  const endpoint = await config.endpoint?.();
  return endpoint
    ? [endpoint.protocol, endpoint.hostname, endpoint.port, endpoint.path].join()
    : '';
}
