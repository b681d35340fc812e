import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { HttpException } from '@nestjs/common';
import { rawOf } from '../../support/adapters.js';
import { createApp } from '../../support/app.js';

// The app under test. Its handler does what a request's headers say, and writes to the journal.
const { journal, s3, redis, ...options } = JSON.parse(process.argv[2]);
const backends = s3 ? (await import('../../support/backends.js')).connect({ s3, redis }) : {};

const journalFile = fs.openSync(journal, 'a');
const note = (entry) =>
  fs.writeSync(journalFile, `${JSON.stringify({ pid: process.pid, ...entry })}\n`);

const runs = new WeakMap();
const loggedFailures = { settle: 0, undo: 0 };
let runCount = 0;

async function handler(files, _body, { headers }, res) {
  const act = headers['x-stage'] ? 'stage' : 'save';
  const run = { id: `${process.pid}-${runCount++}`, before: { ...loggedFailures } };
  runs.set(rawOf(res), run);
  note({ id: run.id, job: headers['x-job'], act, begunAt: Date.now() });

  const failIfAsked = () => {
    if (!headers['x-fail']) return;
    note({ id: run.id, injected: headers['x-fail'] });
    throw new HttpException('The handler failed.', Number(headers['x-fail']));
  };
  // Without rollback, a handler that fails after a save is meant to leave its file.
  if (!options.rollback) failIfAsked();
  await sleep(Number(headers['x-dwell']));
  const results = await Promise.all(
    files.map(async (file) => (act === 'stage' ? file.stage() : (await file.save()).key)),
  );
  note({ id: run.id, results });
  await sleep(Number(headers['x-dwell']));
  failIfAsked();
  return [act, ...results].join('\n');
}

/** The module holds a reply's end until it has settled the request. This runs after that. */
function noteEnd(_req, res) {
  const { end } = res;
  res.end = (...args) => {
    const run = runs.get(res);
    if (run) {
      note({
        id: run.id,
        status: res.statusCode,
        mayBeUnrecorded: loggedFailures.settle > run.before.settle,
        mayNotBeUndone: loggedFailures.undo > run.before.undo,
      });
    }
    return end.apply(res, args);
  };
}

function error(message, details) {
  if (/^Settling/.test(message)) loggedFailures.settle++;
  if (/^Undoing/.test(message)) loggedFailures.undo++;
  note({ logged: `${message} ${details}`.slice(0, 600), at: Date.now() });
}

const app = await createApp(
  { ...options, ...backends },
  { handler, logger: { log() {}, warn() {}, error }, forgetsCalls: true },
);
app.nest.getHttpServer().prependListener('request', noteEnd);
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
