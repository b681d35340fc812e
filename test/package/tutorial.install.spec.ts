import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { launchChromium } from '../support/chromium.js';
import { cleanUp, defer, eventually, scratch, writeTree } from '../support/files.js';
import { freePort, request } from '../support/http.js';
import { env, INSTALL_TIMEOUT, pack, run } from './install.js';

afterAll(cleanUp, 300_000);

const blocks = [...fs.readFileSync('docs/tutorial.md', 'utf8').matchAll(/```(\w+)\n([^]*?)```/g)];

/** Each stretch of a diff must fit in exactly one place, or a reader could not follow it. */
function patch(source, diff) {
  for (const hunk of diff.split(' // …\n')) {
    const side = (other) =>
      hunk.replace(new RegExp(`^\\${other}.*\n`, 'gm'), '').replace(/^./gm, '');
    expect({ hunk, places: source.split(side('+')).length - 1 }).toEqual({ hunk, places: 1 });
    source = source.replace(side('+'), () => side('-'));
  }
  return source;
}

async function serve(app, use) {
  run(app, 'npm', 'run', 'build');
  const port = await freePort();
  const server = spawn('node', ['dist/main.js'], { cwd: app, env: { ...env, PORT: `${port}` } });
  const exited = once(server, 'exit');
  try {
    await eventually(() => request(`http://127.0.0.1:${port}/`), 60_000);
    await use(`127.0.0.1:${port}`);
  } finally {
    server.kill();
    await exited;
  }
}

/** A line that starts with `#` is what the commands print. */
function checkCommands(app, host, code) {
  const script = code.replaceAll('localhost:3000', host).replaceAll('curl ', "curl --noproxy '*' ");
  const output = run(app, 'bash', '-ec', script);
  const printed = [...code.matchAll(/^# (.*?)( …)?$/gm)].map(([, text]) => text).join('');
  expect(printed).not.toBe('');
  expect(output.slice(0, printed.length)).toBe(printed);
}

async function checkPage(host) {
  const browser = await launchChromium();
  defer(() => browser.close());
  const page = await browser.newPage();
  await page.goto(`http://${host}/`, { waitUntil: 'networkidle' });
  const buffer = fs.readFileSync('test/fixtures/real/image.png');
  await page.setInputFiles('[type=file]', { name: 'blob', mimeType: 'text/plain', buffer });
  await page.click('button');
  await page.getByText('title should not be empty').waitFor();
  await page.getByPlaceholder('Title').fill('<b>Monday</b>');
  await page.click('button');
  await page.getByRole('heading', { name: '<b>Monday</b>' }).waitFor();
  const picture = page.getByAltText('blob.png');
  await eventually(async () => (await picture.evaluate((img: any) => img.naturalWidth)) > 0);
}

it(
  'builds and runs the tutorial as it stands, step by step',
  async () => {
    const [tarball, home] = [pack(), scratch()];
    const app = path.join(home, 'board');
    // A global install goes to the scratch folder. SQLite takes minutes to compile if it is optimised.
    const settings = `export NO_COLOR=1 CFLAGS=-O0 CXXFLAGS=-O0 npm_config_prefix=${home} PATH=${home}/bin:$PATH`;
    let lastOutput = '';
    for (const [, language, code] of blocks) {
      const [, name, rest] = /^ ?(?:\/\/|<!--) (\S+).*\n([^]*)/.exec(code) ?? [];
      if (language === 'diff') {
        writeTree(app, { [name]: patch(fs.readFileSync(path.join(app, name), 'utf8'), rest) });
      } else if (name) {
        writeTree(app, { [name]: code });
      } else if (code.includes('curl')) {
        await serve(app, (host) => checkCommands(app, host, code));
      } else if (language === 'sh') {
        const script = code.replace('/path/to', path.dirname(tarball));
        lastOutput = run(fs.existsSync(app) ? app : home, 'bash', '-ec', `${settings}\n${script}`);
      }
    }
    expect(lastOutput).toMatch(/Tests +2 passed \(2\)/);
    run(app, 'npx', 'tsc', '--noEmit');
    await serve(app, checkPage);
  },
  INSTALL_TIMEOUT,
);
