import fs from 'node:fs';
import path from 'node:path';
import { build } from 'esbuild';
import { compileScript, parse } from 'vue/compiler-sfc';
import { startApp } from '../support/app.js';
import { useClientPage } from '../support/client-page.js';
import { relay } from '../support/client.js';
import { bytesOf, cleanUp, eventually, MiB, scratch, sha, writeTree } from '../support/files.js';

const open = useClientPage();
afterEach(cleanUp);

const GUIDE = fs.readFileSync('docs/guides/client.md', 'utf8');
const codeIn = (language) => new RegExp(`\`\`\`${language}\n([^]*?)\`\`\``).exec(GUIDE)[1];

const AUTH = `let token = 'first';
  export const auth = { headers: () => ({ Authorization: token }), logIn: async () => (token = 'second') };`;

const PROJECTS = {
  React: () => ({
    'component.jsx': codeIn('jsx'),
    'main.jsx': `import { StrictMode } from 'react';
      import { createRoot } from 'react-dom/client';
      import Attachments from './component';
      createRoot(document.querySelector('#dashboard')).render(<StrictMode><Attachments /></StrictMode>);`,
  }),
  Vue: () => ({
    'component.jsx': compileScript(parse(codeIn('vue')).descriptor, {
      id: 'a',
      inlineTemplate: true,
    }).content,
    'main.jsx': `import { createApp } from 'vue';
      import Attachments from './component';
      createApp(Attachments).mount('#dashboard');`,
  }),
};

async function bundle(files) {
  const folder = scratch();
  writeTree(folder, { ...files, 'auth.js': AUTH });
  const { outputFiles } = await build({
    entryPoints: [path.join(folder, 'main.jsx')],
    bundle: true,
    write: false,
    jsx: 'automatic',
    nodePaths: ['node_modules'],
    alias: { 'nestjs-dext-upload/client': './lib/client/index.ts' },
  });
  return outputFiles[0].text;
}

it.each(Object.keys(PROJECTS))(
  "the guide's %s component shows progress, pauses, and outlasts its login",
  async (framework) => {
    const { page, site } = await open();
    const app = await startApp();
    let stage = 'holding';
    const front = relay(({ req, res, size, forward }) => {
      if (stage === 'holding' && size > MiB / 2) return;
      if (stage === 'expired' && req.headers.authorization === 'first')
        return res.status(401).end();
      return forward(app.origin);
    });
    site.post(
      '/attachments',
      (req, res) => ((req.originalUrl = '/upload'), front.handle(req, res)),
    );
    const problems = [];
    page.on('pageerror', (error) => problems.push(error));
    page.on(
      'console',
      (line) =>
        /warn|React/i.test(line.text()) && line.type() !== 'info' && problems.push(line.text()),
    );
    await page.addScriptTag({ content: await bundle(PROJECTS[framework]()) });

    const [folder, bytes] = [scratch(), bytesOf(8 * MiB)];
    writeTree(folder, { 'large.bin': bytes, 'small.txt': 'text' });
    const paths = ['large.bin', 'small.txt'].map((name) => path.join(folder, name));
    await page.locator('#dashboard input').setInputFiles(paths);
    const [large, small] = [0, 1].map((index) => page.getByRole('listitem').nth(index));
    const progress = () => large.getByRole('progressbar').evaluate((bar) => bar.position);
    await small.getByText('done').waitFor();
    await eventually(async () => (await progress()) > 0.05);

    await large.getByRole('button', { name: 'Pause' }).click();
    stage = 'expired';
    await large.getByRole('button', { name: 'Resume' }).click();
    await page.getByRole('button', { name: 'Log in again' }).waitFor();
    const [held, requests] = [app.tempSize(), front.seen.length];
    await page.getByRole('button', { name: 'Log in again' }).click();
    await large.getByText('done').waitFor();
    const resent = front.seen.slice(requests).reduce((sum, { size }) => sum + size, 0);
    expect([held > 0, resent < bytes.length, await progress()]).toEqual([true, true, 1]);
    expect([app.saved(), sha(app.read('large.bin'))]).toEqual([
      ['large.bin', 'small.txt'],
      sha(bytes),
    ]);

    await small.getByRole('button', { name: 'Remove' }).click();
    expect([await page.getByRole('listitem').count(), problems]).toEqual([1, []]);
  },
  60_000,
);
