import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { promisify } from 'node:util';
import { defer, eventually, scratch } from './files.js';
import { freePort } from './http.js';

const STATE_FOLDERS = [
  'private dir',
  'lock directory',
  'state directory',
  'cache directory',
  'pid directory',
  'ncalrpc dir',
];

/** Shares a folder on loopback until `cleanUp`, with Samba's default settings for names. Needs root. */
export async function startSamba(shared) {
  const [home, port] = [scratch(), String(await freePort())];
  const settings = [
    '[global]',
    'interfaces = 127.0.0.1',
    'bind interfaces only = yes',
    `smb ports = ${port}`,
    'disable netbios = yes',
    'multicast dns register = no',
    'load printers = no',
    'map to guest = bad user',
    `log file = ${home}/log`,
    ...STATE_FOLDERS.map((name) => `${name} = ${home}`),
    '[share]',
    `path = ${shared}`,
    'guest ok = yes',
    'force user = root',
  ];
  const config = `${home}/smb.conf`;
  fs.writeFileSync(config, settings.join('\n'));
  // In a process group of its own, since it signals its whole group as it ends.
  const server = spawn('smbd', ['--foreground', '--no-process-group', '-s', config], {
    detached: true,
    stdio: ['ignore', 'inherit', 'inherit'],
  });
  const exited = once(server, 'exit');
  defer(() => (server.kill(), exited));

  const share = ['//127.0.0.1/share', '--no-pass', '--port', port, '-s', config];
  const run = (commands, cwd?) =>
    promisify(execFile)('smbclient', [...share, '--command', commands], { cwd });
  await eventually(() => run('ls'), 30_000);
  return {
    /** Copies all that a client of the share sees into a new folder, and gives that. */
    async copy() {
      const folder = scratch();
      await run('recurse; prompt; mget *', folder);
      return folder;
    },
  };
}
