import { type DextErrorCode, hasCode, UploadError } from '../../common/upload-error.js';

/** What the SDK throws. Its `name` is S3's error code, which an answer to HEAD does not have. */
type SdkError = NodeJS.ErrnoException & {
  Code?: string;
  $metadata?: { httpStatusCode?: number };
  $response?: { headers?: Record<string, string> };
};

export interface Circumstances {
  operation: string;
  bucket: string;
  /** Whether S3 has ever answered this client. */
  wasReached: boolean;
  /** Whether the call was given up because S3 answers nothing at all. */
  isSilence: boolean;
}

const UNAVAILABLE: [DextErrorCode, string] = [
  'STORAGE_UNAVAILABLE',
  'The storage is unavailable. Try again.',
];

/** A failed call. The message is for the client, and the cause is for the log. */
export class S3Failure extends UploadError {
  readonly operation: string;
  readonly s3Status?: number;
  readonly s3Code: string;
  readonly isSilence: boolean;
  /** A 404 that is not known to be S3's own: a gateway gives one while it has no route to S3. */
  readonly isDoubtful: boolean;

  constructor(error: SdkError, { operation, bucket, wasReached, isSilence }: Circumstances) {
    const status = s3StatusOf(error);
    const name = status ? error.name : (error.code ?? error.name);
    const isDoubtful = status === 404 && !isFromS3(error, operation);
    const advice = adviceOn(`${status ?? ''} ${name} ${status ? '' : error.message}`, wasReached);
    const answer = [status, name, `(${error.message})`].filter(Boolean).join(' ');
    const hint = isDoubtful
      ? 'That is no answer of S3. Check what stands before it.'
      : (advice ?? '');
    const detail = `${operation} on the bucket "${bucket}" failed: ${answer}. ${hint}`;
    const [code, message] = isDoubtful ? UNAVAILABLE : errorFor(status, name, !!advice);
    super(code, message, new Error(detail.trim(), { cause: error }));
    [this.operation, this.isDoubtful] = [operation, isDoubtful];
    [this.s3Status, this.s3Code, this.isSilence] = [status, name, isSilence];
  }
}

/** An answer to HEAD has no body, and so only its headers can tell. */
function isFromS3({ Code, $response }: SdkError, operation: string): boolean {
  if (!operation.startsWith('Head')) return !!Code;
  const headers = $response?.headers ?? {};
  return 'x-amz-request-id' in headers || /^\w+\/xml/.test(headers['content-type'] ?? '');
}

export const isDoubtful = (error: unknown) => error instanceof S3Failure && error.isDoubtful;

export const s3StatusOf = (error: unknown): number | undefined =>
  error instanceof S3Failure ? error.s3Status : (error as SdkError).$metadata?.httpStatusCode;

const codeOf = (error: unknown) => (error instanceof S3Failure ? error.s3Code : '');

/** For `.catch()`: gives `undefined` if S3 says that the object or upload is missing, not the bucket. */
export function ifMissing(error: unknown): undefined {
  if (s3StatusOf(error) === 404 && hasCode(error, 'STORAGE_FAILED')) return undefined;
  throw error;
}

export const isSilence = (error: unknown) => error instanceof S3Failure && error.isSilence;

/** S3 is well, and asks for the call again in a moment. */
export const isBusy = (error: unknown) =>
  [409, 429].includes(s3StatusOf(error) ?? 0) || codeOf(error) === 'SlowDown';

/** The ways in which servers say that they do not know an operation or a header. */
export const isUnsupported = (error: unknown) =>
  [405, 501].includes(s3StatusOf(error) ?? 0) ||
  (s3StatusOf(error) === 400 &&
    /NotImplemented|supported|Invalid(Argument|Request)|Malformed|Missing/i.test(codeOf(error)));

/** S3 will not copy this inside itself, for want of a permission, a region or the operation. */
export const isCopyRefused = (error: unknown) =>
  [301, 307, 400, 403, 404, 405, 501].includes(s3StatusOf(error) ?? 0) &&
  !hasCode(error, 'STORAGE_UNAVAILABLE', 'STORAGE_FULL');

/** The call may have reached S3, and nothing says that S3 has finished with it. */
export const mayStillLand = (error: unknown) =>
  hasCode(error, 'STORAGE_UNAVAILABLE') &&
  [undefined, 502, 504].includes(s3StatusOf(error)) &&
  codeOf(error) !== 'ECONNREFUSED';

const SET_UP_FAULTS: [symptom: RegExp, advice: string][] = [
  [/NoSuchBucket|InvalidBucketName/, "Check the bucket's name, and the client's endpoint."],
  [
    /^30[17] |AuthorizationHeaderMalformed|LocationConstraint|Region|EndpointError/,
    "Check the client's region and endpoint.",
  ],
  [
    /InvalidAccessKeyId|SignatureDoesNotMatch|(Expired|Invalid)Token|credential|^401 /i,
    "Check the client's credentials.",
  ],
  [/RequestTimeTooSkewed/, "Check this machine's clock."],
  [/KMS/, 'Check the KMS key, and the permissions kms:GenerateDataKey and kms:Decrypt on it.'],
  [/StorageClass|Encryption|InvalidObjectState|AccessControlList/, 'Check objectParameters.'],
  [/^403 /, "Check the client's credentials and region, and their permission for this operation."],
  [
    /^400 (Unknown|BadRequest|400)/,
    "Check the bucket's name, and the client's region and credentials.",
  ],
  [/^(405|501) |NotImplemented/, 'The server lacks this operation, or one of its parameters.'],
  [/CERT|EPROTO|UNABLE_TO_VERIFY/, "Check the endpoint's protocol and certificate."],
];

function adviceOn(symptoms: string, wasReached: boolean): string | undefined {
  // A container's name stops resolving while it is down.
  if (!wasReached && symptoms.includes('ENOTFOUND')) return "Check the client's endpoint.";
  if (/^50[^1] |Throttling/.test(symptoms)) return undefined;
  return SET_UP_FAULTS.find(([symptom]) => symptom.test(symptoms))?.[1];
}

function errorFor(status = 0, name: string, isSetUp: boolean): [DextErrorCode, string] {
  if (status === 507 || /QuotaExceeded|StorageFull/.test(name)) {
    return ['STORAGE_FULL', 'The server has no room left for this file.'];
  }
  if (isSetUp) return ['MISCONFIGURED', `The server's storage is set up wrongly (${name}).`];
  const isPassing = [408, 409, 429].includes(status) || /RequestTimeout|Throttling/.test(name);
  return status >= 300 && status < 500 && !isPassing
    ? ['STORAGE_FAILED', `The server's storage failed (${name}).`]
    : UNAVAILABLE;
}
