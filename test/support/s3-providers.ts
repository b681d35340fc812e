import { changed, headOf, refusal, withBody } from './s3-proxy.js';

// Imitations of how other S3 servers differ from Ceph. None of these servers was run.

const CREATES = ['PutObject', 'CopyObject', 'CompleteMultipartUpload'];
const isConditional = ({ method, headers }) =>
  method !== 'GET' && (headers['if-none-match'] || headers['if-match']);

export const refuses = (operation, status, code) => (call, next) =>
  call.operation === operation ? refusal(status, code) : next();

export const ignoresConditions = (call, next) =>
  next(
    isConditional(call)
      ? changed(call, { headers: { 'if-none-match': undefined, 'if-match': undefined } })
      : call,
  );

const refusesConditions = (call, next) =>
  isConditional(call) ? refusal(501, 'NotImplemented') : next();

/** On copies and completions too. It answers 409 to overlapping writes, and to every third. */
function honoursConditions() {
  const writing = new Set();
  let count = 0;
  return async (call, next) => {
    if (!isConditional(call)) return next();
    if (writing.has(call.key) || count++ % 3 === 0)
      return refusal(409, 'ConditionalRequestConflict');
    writing.add(call.key);
    try {
      const { status, headers } = await next(headOf(call));
      const wanted = call.headers['if-match'];
      const holds = wanted ? headers.etag === wanted : status === 404;
      return holds ? await next() : refusal(412, 'PreconditionFailed');
    } finally {
      writing.delete(call.key);
    }
  };
}

function allowsOneWriteASecond() {
  const lastWrites = new Map();
  return (call, next) => {
    if (!CREATES.includes(call.operation)) return next();
    if (Date.now() - lastWrites.get(call.path) < 1000) return refusal(429, 'TooManyRequests');
    lastWrites.set(call.path, Date.now());
    return next();
  };
}

async function demandsEqualParts(call, next) {
  if (call.operation !== 'CompleteMultipartUpload') return next();
  const query = { uploadId: call.query.uploadId };
  const { body } = await next(changed(headOf(call), { method: 'GET', query }));
  const sizes = [...String(body).matchAll(/<Size>(\d+)/g)].map(([, size]) => Number(size));
  const last = sizes.pop();
  return sizes.every((size) => size === sizes[0] && size >= last)
    ? next()
    : refusal(400, 'InvalidPart');
}

async function listsUploadsByExactKey(call, next) {
  const reply = await next();
  if (call.operation !== 'ListMultipartUploads') return reply;
  const onlyExact = (upload) => (upload.includes(`<Key>${call.query.prefix}</Key>`) ? upload : '');
  return withBody(reply, String(reply.body).replace(/<Upload>.*?<\/Upload>/g, onlyExact));
}

/** Truncates every kind of listing after `size` entries, and does not say where to go on. */
export const listsWithoutTokens = (size) => async (call, next) => {
  const limit = {
    ListObjects: 'max-keys',
    ListParts: 'max-parts',
    ListMultipartUploads: 'max-uploads',
  }[call.operation];
  if (!limit) return next();
  const reply = await next(changed(call, { query: { [limit]: size, ...call.query } }));
  return withBody(reply, String(reply.body).replace(/<(Next\w+)>.*?<\/\1>/g, ''));
};

/** Each gives the layers of a proxy. */
export const PROVIDERS = {
  'AWS S3': () => [honoursConditions()],
  'Google Cloud Storage': () => [
    ignoresConditions,
    refuses('UploadPartCopy', 400, 'NotImplemented'),
    refuses('DeleteObjects', 400, 'NotImplemented'),
  ],
  Garage: () => [ignoresConditions],
  'Backblaze B2': () => [refusesConditions],
  'Cloudflare R2': () => [allowsOneWriteASecond(), demandsEqualParts],
  MinIO: () => [listsUploadsByExactKey],
  'Naver Object Storage': () => [refuses('UploadPartCopy', 501, 'NotImplemented')],
  'a server that gives no page tokens': () => [listsWithoutTokens(2)],
};

/** Takes a PUT to a signed URL whatever its length: it goes on to Ceph under a new signature. */
export function ignoresSignedLength(call, next) {
  const { 'X-Amz-Date': date, partNumber, uploadId } = call.query;
  if (!date || call.operation !== 'UploadPart') return next();
  const headers = { 'x-amz-date': date, 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' };
  return next(changed(call, { query: { partNumber, uploadId }, headers }));
}
