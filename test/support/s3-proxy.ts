import { createHash, createHmac } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';

/**
 * A loopback proxy before Ceph. Each call passes through `layers`, which are functions of the
 * call and of `next`, and give a reply. A reply with `cutAt` breaks off after that many bytes.
 */
export async function startS3Proxy(target, ...layers) {
  const agent = new http.Agent({ keepAlive: true });
  const upstream = (call) => forward(target, agent, call);
  const pass = (call, index = 0) =>
    layers[index]?.(call, (changed = call) => pass(changed, index + 1)) ?? upstream(call);

  const server = http.createServer({ keepAliveTimeout: 60_000 }, async (req, res) => {
    try {
      const call: any = callOf(req, Buffer.concat(await req.toArray()));
      await proxy.thawed;
      if (call.operation !== 'HeadBucket') proxy.calls.push(call);
      const { status, headers, body, cutAt } = await pass(call);
      call.status = status;
      if (cutAt === 0) return res.destroy();
      res.writeHead(status, headers);
      if (cutAt) res.write(body.subarray(0, cutAt), () => res.destroy());
      else res.end(body);
      call.body = undefined;
    } catch {
      res.destroy();
    }
  });

  let thaw;
  const proxy = {
    port: 0,
    layers,
    /** All but the watchdog's probes. */
    calls: [],
    thawed: undefined,
    operations: () => proxy.calls.map(({ operation }) => operation),
    freeze: () => void (proxy.thawed = new Promise((resolve) => (thaw = resolve))),
    thaw: () => thaw(),
    open: () => once(server.listen(proxy.port, '127.0.0.1'), 'listening'),
    close: () => (server.close(), server.closeAllConnections(), agent.destroy()),
  };
  await proxy.open();
  proxy.port = (server.address() as any).port;
  return proxy;
}

export const refusal = (status, code) => ({
  status,
  headers: { 'content-type': 'application/xml' },
  body: Buffer.from(`<Error><Code>${code}</Code><Message>${code}</Message></Error>`),
});

export const without = (object, ...names) =>
  Object.fromEntries<any>(Object.entries(object).filter(([name]) => !names.includes(name)));

export const withBody = (reply, text) => ({
  ...reply,
  headers: { ...reply.headers, 'content-length': Buffer.byteLength(text) },
  body: Buffer.from(text),
});

/** The call with other headers, where `undefined` removes one, or another method or query. */
export function changed(call, { headers = {}, ...rest }: any) {
  const kept = Object.entries({ ...call.headers, ...headers }).filter(([, value]) => value);
  const result = { ...call, ...rest, headers: Object.fromEntries(kept) };
  result.headers.authorization = signature(result);
  return result;
}

/** A HEAD of the call's object. */
export function headOf(call) {
  const { host, 'x-amz-date': date } = call.headers;
  const headers = { host, 'x-amz-date': date, 'x-amz-content-sha256': sha256('') };
  const head = { operation: 'HeadObject', method: 'HEAD', query: {}, body: undefined };
  return changed({ ...call, headers }, head);
}

function callOf({ method, url, headers, socket }: any, body) {
  const [path, search] = url.split('?');
  const query = Object.fromEntries(new URLSearchParams(search));
  const key = decodeURIComponent(path.split('/').slice(2).join('/'));
  return {
    operation: operationOf(method, key, query, headers),
    method,
    path,
    query,
    key,
    headers,
    body,
    connection: socket.remotePort,
  };
}

function operationOf(method, key, query, headers) {
  const copy = headers['x-amz-copy-source'];
  const byMethod = (names) => names[method];
  if ('uploads' in query) return key ? 'CreateMultipartUpload' : 'ListMultipartUploads';
  if ('uploadId' in query) {
    const PUT = copy ? 'UploadPartCopy' : 'UploadPart';
    return byMethod({
      PUT,
      GET: 'ListParts',
      POST: 'CompleteMultipartUpload',
      DELETE: 'AbortMultipartUpload',
    });
  }
  if (!key) return byMethod({ HEAD: 'HeadBucket', GET: 'ListObjects', POST: 'DeleteObjects' });
  const PUT = copy ? 'CopyObject' : 'PutObject';
  return byMethod({ PUT, GET: 'GetObject', HEAD: 'HeadObject', DELETE: 'DeleteObject' });
}

async function forward(port, agent, { method, path, query, headers, body }) {
  const search = queryText(query);
  const options = { host: '127.0.0.1', port, agent, method, headers: without(headers, 'expect') };
  const request = http.request({ ...options, path: search ? `${path}?${search}` : path });
  const [response] = await once(request.on('error', () => {}).end(body), 'response');
  const returned = without(response.headers, 'connection', 'transfer-encoding');
  const bytes = Buffer.concat(await response.toArray());
  return { status: response.statusCode, headers: returned, body: bytes };
}

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const escape = (text) =>
  encodeURIComponent(text).replace(
    /[!'()*]/g,
    (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`,
  );
const queryText = (query) =>
  Object.keys(query)
    .sort()
    .map((name) => `${name}=${escape(query[name])}`)
    .join('&');

/** Signature Version 4, with the keys of scripts/local-s3. */
function signature({ method, path, query, headers }) {
  const names = Object.keys(headers)
    .filter((name) => /^(host|content-type|content-md5|x-amz-.*)$/.test(name))
    .sort();
  const lines = names.map((name) => `${name}:${headers[name]}\n`).join('');
  const request = [
    method,
    path,
    queryText(query),
    lines,
    names.join(';'),
    headers['x-amz-content-sha256'],
  ];
  const date = headers['x-amz-date'];
  const scope = [date.slice(0, 8), 'us-east-1', 's3', 'aws4_request'];
  const text = ['AWS4-HMAC-SHA256', date, scope.join('/'), sha256(request.join('\n'))].join('\n');
  const hmac = (key, data) => createHmac('sha256', key).update(data).digest();
  const signed = [...scope, text].reduce(hmac, 'AWS4testsecret').toString('hex');
  return `AWS4-HMAC-SHA256 Credential=test/${scope.join('/')}, SignedHeaders=${names.join(';')}, Signature=${signed}`;
}
