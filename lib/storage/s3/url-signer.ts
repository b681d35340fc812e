import {
  GetObjectCommand,
  S3Client,
  UploadPartCommand,
  type UploadPartCommandInput,
} from '@aws-sdk/client-s3';
import { DAY_MS } from '../../common/time.js';
import { hasCode, UploadError } from '../../common/upload-error.js';
import type { SignedHeaders } from '../storage.js';
import { hasIpEndpoint } from './s3-address.js';

const DOWNLOAD_LIFETIME_MS = 15 * 60_000;
// S3 takes no signature that lasts longer.
const LONGEST_LIFETIME_MS = 7 * DAY_MS;

type Sign = (command: GetObjectCommand | UploadPartCommand, lifetimeMs: number) => Promise<string>;

/** Signs URLs at which a browser reaches the bucket. Signing makes no call to S3. */
export class UrlSigner {
  #sign?: Promise<Sign>;

  constructor(
    private readonly client: S3Client,
    private readonly publicEndpoint: string | undefined,
  ) {
    if (publicEndpoint && !(/^https?:\/\//i.test(publicEndpoint) && URL.canParse(publicEndpoint)))
      throw new TypeError('S3Storage: publicEndpoint must be an http or https URL.');
  }

  /** Throws if the presigner, an optional peer, is not installed. */
  async checkReady(): Promise<void> {
    await this.#load();
  }

  async download(
    address: { Bucket: string; Key: string },
    headers: SignedHeaders,
    lifetimeMs = DOWNLOAD_LIFETIME_MS,
  ) {
    const command = new GetObjectCommand({
      ...address,
      ResponseContentType: headers.contentType,
      ResponseContentDisposition: headers.contentDisposition,
      ResponseCacheControl: headers.cacheControl,
    });
    return (await this.#load())(command, lifetimeMs);
  }

  async part(input: UploadPartCommandInput, lifetimeMs: number): Promise<string> {
    return (await this.#load())(new UploadPartCommand(input), lifetimeMs);
  }

  #load(): Promise<Sign> {
    return (this.#sign ??= loadSign(this.client, this.publicEndpoint));
  }
}

async function loadSign(client: S3Client, publicEndpoint: string | undefined): Promise<Sign> {
  const { config } = client;
  const { getSignedUrl } = await importPresigner();
  // A client of its own: a signature covers the host, and the app's client may add to each URL the
  // checksum of an empty body, which the real bytes would then fail.
  const signingClient = new S3Client({
    endpoint: publicEndpoint || config.endpoint,
    region: config.region,
    credentials: config.credentials,
    forcePathStyle: (await hasIpEndpoint(client)) || config.forcePathStyle,
    bucketEndpoint: config.bucketEndpoint,
    useArnRegion: config.useArnRegion,
    useAccelerateEndpoint: !publicEndpoint && config.useAccelerateEndpoint,
    useDualstackEndpoint: !publicEndpoint && config.useDualstackEndpoint,
    useFipsEndpoint: !publicEndpoint && config.useFipsEndpoint,
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
  });
  return (command, lifetimeMs) =>
    getSignedUrl(signingClient, command as GetObjectCommand, {
      expiresIn: Math.max(1, Math.ceil(Math.min(lifetimeMs, LONGEST_LIFETIME_MS) / 1000)),
      // The app's client has learnt how far this machine's clock is off.
      signingDate: new Date(Date.now() + config.systemClockOffset),
    });
}

/** The CommonJS build turns this into a `require`, which a CommonJS Jest can run. */
async function importPresigner() {
  try {
    return await import('@aws-sdk/s3-request-presigner');
  } catch (error) {
    if (!hasCode(error, 'ERR_MODULE_NOT_FOUND', 'MODULE_NOT_FOUND')) throw error;
    const message = 'Signed URLs need the package @aws-sdk/s3-request-presigner. Install it.';
    throw new UploadError('MISCONFIGURED', message, error);
  }
}
