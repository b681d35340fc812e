import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { launchChromium } from './chromium.js';
import { cleanUp, defer, eventually, scratch, storeAt, writeTree } from './files.js';
import { freePort, request } from './http.js';

const SCREENSHOTS = '.build/screenshots';
let browser;
export let page, store, publicStore, origin, problems;

beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser?.close());
afterEach(cleanUp);

const BUILT_SAMPLE = [process.execPath, '.build/sample/main.js'];
let command = BUILT_SAMPLE;

/** Makes the next start the real `npm start`. It rebuilds `dist`, so no other spec may be using that. */
export const startByNpm = () => void (command = ['npm', 'start']);

export async function open(files = {}, env = {}) {
  store = storeAt(scratch());
  publicStore = storeAt(scratch());
  writeTree(store.dir, files);
  const port = await freePort();
  origin = `http://127.0.0.1:${port}`;
  const server = spawn(command[0], command.slice(1), {
    env: {
      ...process.env,
      ...env,
      PORT: `${port}`,
      UPLOAD_DIR: store.dir,
      PUBLIC_DIR: publicStore.dir,
    },
    stdio: ['ignore', 'ignore', 'inherit'],
    detached: true,
  });
  command = BUILT_SAMPLE;
  defer(() => (process.kill(-server.pid, 'SIGKILL'), once(server, 'exit')));
  await eventually(() => request(origin), 100_000);

  const context = await browser.newContext({ viewport: { width: 900, height: 900 } });
  defer(() => context.close());
  problems = [];
  page = await context.newPage();
  context
    .on('weberror', (error) => problems.push(error.error()))
    .on('dialog', (dialog) =>
      dialog.type() === 'confirm' ? dialog.accept() : (problems.push('dialog'), dialog.dismiss()),
    );
  await page.goto(origin);
}

export function localFiles(files) {
  const folder = scratch();
  writeTree(folder, files);
  return Object.keys(files).map((name) => `${folder}/${name}`);
}

export async function throttle(bytesPerSecond) {
  const session = await page.context().newCDPSession(page);
  await session.send('Network.enable');
  await session.send('Network.emulateNetworkConditions', {
    offline: false,
    latency: 0,
    downloadThroughput: -1,
    uploadThroughput: bytesPerSecond,
  });
}

export const shoot = (name) =>
  page.screenshot({ path: `${SCREENSHOTS}/${name}.png`, fullPage: true });

export const click = (name, within = page) =>
  within.getByRole('button', { name, exact: true }).click();

/** Goes to the board, as this user. */
export async function logIn(user = 'demo', password = user) {
  await page.getByRole('link', { name: 'Board' }).click();
  await page.getByLabel('User').fill(user);
  await page.getByLabel('Password').fill(password);
  await click('Log in');
  if (password === user) await page.getByRole('heading', { name: 'New post' }).waitFor();
}

export const attach = (files, form = page.locator('#new')) =>
  form.getByLabel('Attach files').setInputFiles(localFiles(files));

export async function submit(title) {
  await page.locator('#new').getByLabel('Title').fill(title);
  await click('Post');
}

export async function publish(title, files = {}) {
  await attach(files);
  await submit(title);
  await page.getByRole('heading', { name: title }).waitFor();
  await page.locator('#new fieldset:enabled').waitFor();
}

/** Gives the name that the browser would save it under, and the bytes. */
export async function downloadBy(control) {
  const [download] = await Promise.all([page.waitForEvent('download'), control.click()]);
  return [download.suggestedFilename(), fs.readFileSync(await download.path())];
}
