import { randomUUID } from 'node:crypto';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { CreateBucketCommand, DeleteObjectCommand, ListObjectsV2Command } from '@aws-sdk/client-s3';
import { s3Client } from '../support/backends.js';
import { Direct } from '../support/direct.js';
import { MiB } from '../support/files.js';
import { generated, uploadGenerated } from '../support/generated.js';
import { field } from '../support/http.js';
import { startS3Proxy } from '../support/s3-proxy.js';
import { runRaces } from './run-races.js';
import { postForm, uploadByTus } from './work.js';

const SIZE = Number(process.env.S3_MIB ?? 200) * MiB;
const DIRECT_SIZE = Number(process.env.S3_MIB ?? 512) * MiB;
const DELAY_MS = 20;

const sendAs =
  (mode, size = SIZE) =>
  (server) =>
    uploadGenerated(server.url, { mode, size });

let directBytes;

async function sendDirect(server) {
  const agent = new http.Agent({ keepAlive: true });
  const direct = new Direct(server.url, 'large.bin', directBytes, { agent });
  const { status, text } = await direct.upload().finally(() => agent.destroy());
  if (status !== 200 || !direct.isDirect) throw new Error(`It did not go direct: ${text}`);
}

/** Only the save is timed: the file is staged beforehand. */
function saveInOtherBucket(streamsCopies) {
  let ticket;
  const stage = sendAs('form', DIRECT_SIZE);
  return {
    kind: 'ours',
    streamsCopies,
    beforeRun: async ({ url }) => (ticket = await stage({ url: `${url}/stage` })),
    work: ({ url }) => postForm({ url: `${url}/other` }, [field('file', ticket)]),
  };
}

export const S3_RACES = [
  {
    id: 's3-form',
    title: `${SIZE / MiB} MiB form to S3, ${DELAY_MS} ms away`,
    peer: 'multer-s3',
    ours: { kind: 'ours', work: sendAs('form') },
    theirs: { kind: 'usual', work: sendAs('form') },
  },
  {
    id: 's3-blocks',
    title: `${SIZE / MiB} MiB by EXTS to S3, ${DELAY_MS} ms away`,
    peer: '@tus/s3-store',
    ours: { kind: 'ours', work: sendAs('EXTS') },
    theirs: { kind: 'tus', work: (server) => uploadByTus(`${server.origin}/tus`, SIZE) },
  },
  {
    id: 's3-direct',
    title: `${DIRECT_SIZE / MiB} MiB direct to S3, ${DELAY_MS} ms away`,
    peer: 'our EXTS',
    target: 1.5,
    size: DIRECT_SIZE,
    before: () => (directBytes = Buffer.concat([...generated(0, DIRECT_SIZE)])),
    ours: { kind: 'ours', work: sendDirect },
    theirs: { kind: 'ours', work: sendAs('EXTS', DIRECT_SIZE) },
  },
  {
    id: 's3-across',
    title: `${DIRECT_SIZE / MiB} MiB saved into a second bucket, ${DELAY_MS} ms away`,
    peer: 'our streamed save',
    target: 1,
    size: DIRECT_SIZE,
    savesInOther: true,
    ours: saveInOtherBucket(false),
    theirs: saveInOtherBucket(true),
  },
];

/** Runs races on the Ceph at LOCAL_S3_PORT, behind a proxy that delays each call. */
export async function runS3Races(races) {
  if (races.length === 0) return;
  const ceph = Number(process.env.LOCAL_S3_PORT);
  if (!ceph) {
    const command = `scripts/local-s3 7490 npm run bench -- ${races.map(({ id }) => id).join(' ')}`;
    return console.log(`\nThe S3 rows are skipped, since they need Ceph. Run: ${command}`);
  }

  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const [client, bucket, otherBucket] = [s3Client(ceph), randomUUID(), randomUUID()];
  for (const Bucket of [bucket, otherBucket])
    await client.send(new CreateBucketCommand({ Bucket }));
  const startProxy = () => startS3Proxy(ceph, (_, next) => sleep(DELAY_MS).then(() => next()));
  const [proxy, other] = [await startProxy(), await startProxy()];
  const shared = {
    main: 's3-server-main',
    port: proxy.port,
    bucket,
    otherPort: other.port,
    otherBucket,
  };

  /** A side that stored less than the file must not win by that. */
  async function checkAndEmpty(Bucket, size) {
    const { Contents = [] } = await client.send(new ListObjectsV2Command({ Bucket }));
    if (!Contents.some(({ Size }) => Size === size)) throw new Error('The file was not stored.');
    for (const { Key } of Contents) await client.send(new DeleteObjectCommand({ Bucket, Key }));
  }

  await runRaces(
    races.map(({ ours, theirs, size = SIZE, savesInOther, ...race }) => ({
      target: 0.8,
      ...race,
      afterRun: () => checkAndEmpty(savesInOther ? otherBucket : bucket, size),
      ours: { ...shared, ...ours },
      theirs: { ...shared, ...theirs },
    })),
  ).finally(() => (proxy.close(), other.close(), client.destroy()));
}
