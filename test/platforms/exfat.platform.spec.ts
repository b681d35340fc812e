import fs from 'node:fs';
import { mountExfat } from '../support/exfat.js';
import { cleanUp } from '../support/files.js';
import { NODE, SET_UP_MS } from '../support/platform.js';
import { openSite, serverSuite } from './server-suite.js';

const site: any = {};
let mount;

beforeAll(async () => {
  mount = mountExfat();
  await openSite(site, NODE, mount);
}, SET_UP_MS);
afterAll(cleanUp, SET_UP_MS);

it('runs on a disk that ignores case, and has no hard links', () => {
  fs.writeFileSync(`${mount}/a`, 'a');
  expect(fs.readFileSync(`${mount}/A`, 'utf8')).toBe('a');
  expect(() => fs.linkSync(`${mount}/a`, `${mount}/b`)).toThrow(/EPERM|ENOSYS/);
});

serverSuite(site);
