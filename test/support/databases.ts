import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { defer, eventually } from './files.js';
import { freePort } from './http.js';

const DEBIAN_POSTGRES = '/usr/lib/postgresql';

function postgresProgram(name) {
  const [version] = fs.existsSync(DEBIAN_POSTGRES) ? fs.readdirSync(DEBIAN_POSTGRES) : [];
  return version ? `${DEBIAN_POSTGRES}/${version}/bin/${name}` : name;
}

// Neither default character set can hold Korean or an emoji, and MariaDB's collation ignores case.
const SERVERS = {
  postgres: {
    install: (dir) => [
      postgresProgram('initdb'),
      ...`-D ${dir}/data -U test -A trust -E LATIN1 --locale=C --no-sync`.split(' '),
    ],
    serve: (dir, port) => [
      postgresProgram('postgres'),
      ...`-D ${dir}/data -h 127.0.0.1 -p ${port} -k ${dir} -c shared_buffers=32MB`.split(' '),
      // A killed server then leaves no file in /dev/shm.
      '--dynamic_shared_memory_type=mmap',
    ],
    ready: /ready to accept connections/,
    url: (port) => `postgres://test@127.0.0.1:${port}/postgres`,
  },
  mariadb: {
    install: (dir) => [
      'mariadb-install-db',
      ...`--no-defaults --datadir=${dir}/data --innodb-log-file-size=32M`.split(' '),
      '--auth-root-authentication-method=normal',
    ],
    serve: (dir, port) => [
      fs.existsSync('/usr/sbin/mariadbd') ? '/usr/sbin/mariadbd' : 'mariadbd',
      ...`--no-defaults --datadir=${dir}/data --innodb-log-file-size=32M`.split(' '),
      ...`--bind-address=127.0.0.1 --port=${port} --socket=${dir}/socket`.split(' '),
      ...`--character-set-server=latin1 --tmpdir=${dir}`.split(' '),
    ],
    ready: /ready for connections/,
    url: (port) => `mysql://root@127.0.0.1:${port}/test`,
  },
};

// Debian has no MySQL. With MYSQLD set to one, all that runs on MariaDB runs on that instead.
const { MYSQLD } = process.env;
if (MYSQLD) {
  const common = (dir) => [MYSQLD, '--no-defaults', `--datadir=${dir}/data`, `--tmpdir=${dir}`];
  SERVERS.mariadb.install = (dir) => {
    fs.writeFileSync(`${dir}/init.sql`, 'CREATE DATABASE test;');
    return [...common(dir), '--initialize-insecure', `--init-file=${dir}/init.sql`];
  };
  SERVERS.mariadb.serve = (dir, port) => [
    ...common(dir),
    ...`--bind-address=127.0.0.1 --port=${port} --socket=${dir}/socket`.split(' '),
    ...'--character-set-server=latin1 --mysqlx=OFF'.split(' '),
  ];
}

export const DATABASES = Object.keys(SERVERS);

/** PostgreSQL refuses to run as root. */
const NOBODY = { uid: 65534, gid: 65534 };

/** PostgreSQL has a process for each connection, and each leads a process group of its own. */
function signalFamily({ pid }, signal) {
  process.kill(pid, 'SIGSTOP');
  const children = fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g);
  for (const each of [...(children ?? []), pid]) process.kill(Number(each), signal);
}

async function launch(name) {
  const { install, serve, ready, url } = SERVERS[name];
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'dext-test-'));
  const asUser = { cwd: dir, ...(process.getuid() === 0 && NOBODY) };
  if (asUser.uid) fs.chownSync(dir, asUser.uid, asUser.gid);
  const [installer, ...installArgs] = install(dir);
  execFileSync(installer, installArgs, { ...asUser, stdio: 'pipe' });
  const port = await freePort();

  let child, exited;
  async function startOnce() {
    const [program, ...args] = serve(dir, port);
    child = spawn(program, args, { ...asUser, stdio: ['ignore', 'ignore', 'pipe'] });
    exited = once(child, 'exit');
    let log = '';
    await new Promise((resolve, reject) => {
      child.stderr.on('data', (text) => ready.test((log = log.slice(-999) + text)) && resolve(0));
      exited.then(() => reject(new Error(`${name} exited: ${log}`)), reject);
    });
  }
  // A server does not start while a process of the killed one is still dying.
  const start = () => eventually(startOnce);
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const kill = async () => (isRunning() && signalFamily(child, 'SIGKILL'), exited);
  await start();

  return {
    port,
    url: url(port),
    /** For `connect({ sql })`, with a table that nothing else uses. */
    newSettings: () => ({ url: url(port), table: `state_${randomUUID().slice(0, 8)}` }),
    start,
    kill,
    freeze: () => signalFamily(child, 'SIGSTOP'),
    thaw: () => signalFamily(child, 'SIGCONT'),
    async remove() {
      // Only a PostgreSQL that ends by itself frees its shared memory. SIGQUIT ends it at once.
      if (name !== 'postgres') await kill();
      else if (isRunning()) await (signalFamily(child, 'SIGCONT'), child.kill('SIGQUIT'), exited);
      fs.rmSync(dir, { recursive: true, force: true, maxRetries: 3 });
    },
  };
}

/** A `postgres` or a `mariadb` until `cleanUp`, which keeps its data across `kill` and `start`. */
export async function startDatabase(name) {
  const database = await launch(name);
  defer(database.remove);
  return database;
}

/** The same, for all the tests of a file or a `describe`. */
export function useDatabase(name) {
  const database = {} as Awaited<ReturnType<typeof launch>>;
  beforeAll(async () => void Object.assign(database, await launch(name)), 120_000);
  afterAll(() => database.remove?.());
  return database;
}
