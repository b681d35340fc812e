import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import path from 'node:path';
import { intercept, systemError } from './disk-kinds.js';

const NFS_TYPE = 0x6969;

/** What one NFS client remembers. Unlike a real one's, its cache never expires. */
class Client {
  readonly attributes = new Map();
  readonly missing = new Set<string>();

  constructor(private readonly root) {}

  /** Gives what `ask` gives, unless the file or a folder above it is known to be missing. */
  async lookUp(file, ask) {
    const names = path.relative(this.root, file).split('/');
    const steps = names.map((_, index) => path.join(this.root, ...names.slice(0, index + 1)));
    if (steps.some((step) => this.missing.has(step))) throw systemError('ENOENT', 'lookup');
    const absent = steps.find((step) => !fs.existsSync(step));
    if (absent) this.missing.add(absent);
    return ask();
  }

  async stat(file, options) {
    if (!this.attributes.has(file)) {
      const ask = () => ({ plain: fs.statSync(file), big: fs.statSync(file, { bigint: true }) });
      this.attributes.set(file, await this.lookUp(file, ask));
    }
    return this.attributes.get(file)[options?.bigint ? 'big' : 'plain'];
  }

  /** Close-to-open: opening asks the server about a file, or about a folder and so its names. */
  open(file, ask) {
    for (const name of [...this.missing, ...this.attributes.keys()]) {
      if (path.dirname(name) !== file) continue;
      this.missing.delete(name);
      if (!fs.existsSync(name)) this.attributes.delete(name);
    }
    this.attributes.delete(file);
    return this.lookUp(file, ask);
  }

  /** The client knows of its own changes. */
  async create(file, ask) {
    const result = await ask();
    this.attributes.delete(file);
    for (const name of this.missing)
      if (`${file}/`.startsWith(`${name}/`)) this.missing.delete(name);
    return result;
  }

  remove(file, ask) {
    this.attributes.delete(file);
    return this.lookUp(file, ask);
  }
}

/**
 * Makes the file calls under `root` behave as on NFS with the default mount options, which cache
 * attributes and failed lookups. The machines take turns: `turnTo(n)` says whose calls follow.
 */
export function imitateNfs(root) {
  const clients = [new Client(root), new Client(root)];
  let [client] = clients;
  const imitate = (names, behave) => {
    for (const name of names) {
      intercept(fsPromises, name, (original, file, ...args) => {
        const ask = () => original(file, ...args);
        return String(file).startsWith(root) ? behave(file, ask, ...args) : ask();
      });
    }
  };
  const open = (file, ask, flags) =>
    /[wa]/.test(flags) ? client.create(file, ask) : client.open(file, ask);

  imitate(['stat', 'lstat'], (file, _, options) => client.stat(file, options));
  imitate(['realpath'], (file, ask) => client.lookUp(file, ask));
  imitate(['readdir', 'opendir', 'readFile'], (file, ask) => client.open(file, ask));
  imitate(['mkdir', 'writeFile', 'utimes'], (file, ask) => client.create(file, ask));
  imitate(['unlink', 'rmdir'], (file, ask) => client.remove(file, ask));
  imitate(['link', 'rename', 'copyFile'], (file, ask, to) =>
    client.remove(file, () => client.create(to, ask)),
  );
  imitate(['open'], open);
  intercept(fs, 'statfsSync', (statfs, folder) => ({ ...statfs(folder), type: NFS_TYPE }));
  intercept(fs, 'open', (original, file, ...args) => {
    if (!String(file).startsWith(root)) return original(file, ...args);
    const done = args.pop();
    const ask = () =>
      new Promise((resolve, reject) =>
        original(file, ...args, (error, opened) => (error ? reject(error) : resolve(opened))),
      );
    open(file, ask, args[0]).then((opened) => done(null, opened), done);
  });

  return { turnTo: (index) => void (client = clients[index % 2]) };
}
