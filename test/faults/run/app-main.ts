import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Delete, Get, HttpException, Query } from '@nestjs/common';
import { StorageService } from '../../../lib/index.js';
import { rawOf } from '../../support/adapters.js';
import { createApp } from '../../support/app.js';
import { Board } from './app-board.js';
import { JournalWriter } from './app-journal.js';
import { Database } from './database.js';
import { SharedLog } from './shared-log.js';
import { SHELF, storeOf } from './terms.js';

// The app under test. Its handler does what a request's headers say, and writes to the journal.
const { journalPath, databasePath, hasQuota, s3, redis, sql, shelf, ...options } = JSON.parse(
  process.argv[2],
);
const remote = s3 && (await import('../../support/backends.js'));
const backends = remote?.connect({ s3, redis, sql });
const stores = { [SHELF]: shelf.s3 ? { storage: remote.connect(shelf).storage } : shelf };
const journal = new JournalWriter(journalPath);
const runs = new WeakMap();

async function handler(files, _body, { headers }, res) {
  const act = headers['x-act'] ?? 'save';
  const run = journal.beginRun({ job: headers['x-job'], act });
  runs.set(rawOf(res), run);

  const failIfAsked = (point?) => {
    if (!headers['x-fail']) return;
    run.note({ injected: headers['x-fail'], point });
    throw new HttpException('The handler failed.', Number(headers['x-fail']));
  };
  if (headers['x-post'] && act !== 'stage')
    return [act, ...(await board.edit(files, headers, run, failIfAsked))].join('\n');

  // Without rollback, a handler that fails after a save is meant to leave its file.
  if (!options.rollback) failIfAsked();
  await sleep(Number(headers['x-dwell']));
  const results = await Promise.all(
    files.map(async (file) => (act === 'stage' ? file.stage() : (await file.save()).key)),
  );
  run.note({ results });
  await sleep(Number(headers['x-dwell']));
  failIfAsked();
  return [act, ...results].join('\n');
}

/** The module holds a reply's end until it has settled the request. This runs after that. */
function noteEnd(_req, res) {
  const { end } = res;
  res.end = (...args) => {
    runs.get(res)?.noteWithFailures({ status: res.statusCode });
    return end.apply(res, args);
  };
}

@Controller('orphans')
class OrphansController {
  @Get()
  find() {
    return board.findOrphans();
  }

  @Delete()
  async remove(@Query('key') key) {
    await storage.in(storeOf(key)).remove(key);
  }
}

// Only the audit, by its header, comes near these.
const boundOf = ({ headers }) => Number(headers['x-bound'] ?? 2 ** 32);
const bounds = {
  owner: ({ headers }) => headers['x-owner'],
  quota: boundOf,
  limits: (req) => ({ openUploads: boundOf(req) }),
};

const onEvent = ({ type, id, wire, name, code }) =>
  journal.note({ event: { type, id, wire, name, code }, at: Date.now() });
const error = (message, details) => journal.noteLogged(message, details);
const app = await createApp(
  { ...options, ...backends, stores, ...(hasQuota && bounds), onEvent },
  {
    handler,
    controllers: [OrphansController],
    logger: { log() {}, warn() {}, error },
    forgetsCalls: true,
  },
);
const storage = app.nest.get(StorageService);
const board = new Board(storage, new Database(new SharedLog(databasePath)), journal);
app.nest.getHttpServer().prependListener('request', noteEnd);
process.on('message', (stop: any) => board.stops.push(stop));
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
