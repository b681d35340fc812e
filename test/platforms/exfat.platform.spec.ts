import fs from 'node:fs';
import { mountExfat } from '../support/exfat.js';
import { cleanUp, storeAt } from '../support/files.js';
import { NODE, SET_UP_MS, startServer } from '../support/platform.js';
import { serverSuite } from './server-suite.js';

const site: any = { startServer: () => startServer(NODE, { uploadDir: site.store.dir }) };
let mount;

beforeAll(async () => {
  mount = mountExfat();
  site.store = storeAt(`${mount}/store`);
  site.server = await site.startServer();
}, SET_UP_MS);
afterAll(cleanUp, SET_UP_MS);

it('runs on a disk that ignores case, and has no hard links', () => {
  fs.writeFileSync(`${mount}/a`, 'a');
  expect(fs.readFileSync(`${mount}/A`, 'utf8')).toBe('a');
  expect(() => fs.linkSync(`${mount}/a`, `${mount}/b`)).toThrow(/EPERM|ENOSYS/);
});

serverSuite(site);
