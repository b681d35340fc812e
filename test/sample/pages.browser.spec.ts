import { setTimeout as sleep } from 'node:timers/promises';
import { startApp } from '../support/app.js';
import { bytesOf, eventually, MiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { zipTexts } from '../support/zip.js';
import { boardSuite } from './board-suite.js';
import {
  downloadBy,
  localFiles,
  open,
  origin,
  page,
  problems,
  shoot,
  store,
  throttle,
  startByNpm,
} from '../support/sample-page.js';

beforeAll(startByNpm);

const choose = (paths) => page.getByLabel('Choose files').setInputFiles(paths);
const progress = () =>
  page
    .getByRole('progressbar')
    .last()
    .evaluate((bar) => bar.value);

it.each(['EXTS', 'OROF', 'ORAF'])(
  'uploads files and a folder by %s',
  async (mode) => {
    await open();
    await page.getByLabel(mode).check();
    const bytes = bytesOf(12 * MiB);
    await choose(localFiles({ '보고서.bin': bytes, 'empty.txt': '' }));
    for (const name of ['empty.txt', '보고서.bin'])
      await page.getByText(`Saved as ${name}`).waitFor();
    const [inner] = localFiles({ '사진/여름/a.txt': 'a' });
    await page.getByLabel('Choose a folder').setInputFiles(inner.replace('/여름/a.txt', ''));
    await page.getByRole('rowheader', { name: '사진/여름/a.txt' }).waitFor();
    expect([store.saved(), sha(store.read('보고서.bin')), problems]).toEqual([
      ['empty.txt', '보고서.bin', '사진/여름/a.txt'],
      sha(bytes),
      [],
    ]);
  },
  120_000,
);

it('takes a dropped file and folder', async () => {
  await open();
  const [loose, inner] = localFiles({ 'loose.txt': '1', 'top/sub/inner.txt': '2' });
  const { x, y } = await page.locator('#drop').boundingBox();
  const session = await page.context().newCDPSession(page);
  const data = {
    items: [],
    files: [loose, inner.replace('/sub/inner.txt', '')],
    dragOperationsMask: 1,
  };
  for (const type of ['dragEnter', 'dragOver', 'drop'])
    await session.send('Input.dispatchDragEvent', { type, x: x + 20, y: y + 20, data });
  await eventually(() => expect(store.saved()).toEqual(['loose.txt', 'top/sub/inner.txt']));
});

it('pauses, resumes, and goes on after a reload in mid-upload', async () => {
  await open({ '회의록 2026.hwp': bytesOf(48_000) });
  const bytes = bytesOf(45 * MiB);
  const paths = localFiles({ '발표 영상.bin': bytes });
  await throttle(10 * MiB);
  await choose(paths);
  await eventually(async () => (await progress()) > 0.25);
  await page.getByRole('button', { name: 'Pause' }).click();
  const paused = await progress();
  await sleep(500);
  expect(await progress()).toBe(paused);
  await shoot('paused');
  await page.getByRole('button', { name: 'Resume' }).click();
  await eventually(async () => (await progress()) > 0.5);

  await page.reload();
  const positions = [];
  page.on(
    'response',
    (response) => response.url().endsWith('/upload') && positions.push(response.text()),
  );
  await choose(paths);
  await page.getByText('Saved as').waitFor();
  expect(Number(/size=(\d+)/.exec(await positions[0])[1])).toBeGreaterThanOrEqual(20 * MiB);
  expect([
    sha(store.read('발표 영상.bin')),
    await page.evaluate(() => localStorage.length),
    problems,
  ]).toEqual([sha(bytes), 0, []]);
}, 60_000);

it.each([
  ['EXTS', 1],
  ['OROF', 30],
  ['OROF', 200],
])('shows the reason for a refusal by %s of %i MiB', async (mode, size) => {
  await open();
  await page.getByLabel(mode).check();
  await choose(localFiles({ 'setup.exe': Buffer.alloc(size * MiB) }));
  await page.getByText('.exe files are not allowed').waitFor();
  expect(store.leftovers()).toEqual([]);
});

it('shows names as text, and opens uploaded HTML without running it', async () => {
  const markup = '<img src=x onerror=alert(1)>';
  await open({
    [`${markup}.txt`]: 'x',
    'page.html': '<p>before<script>document.body.textContent = "ran"</script>',
  });
  await choose(
    localFiles({
      [`${markup}.txt`]: 'x',
      'fake.jpg': 'text',
      '긴 이름의 분기별 실적 보고서.csv': 'a,b',
    }),
  );
  await page.getByRole('rowheader', { name: '보고서.csv' }).waitFor();
  expect([
    await page.getByText(markup).count(),
    await page.locator('img').count(),
    problems,
  ]).toEqual([2, 0, []]);
  await shoot('finished');
  await page.setViewportSize({ width: 375, height: 700 });
  await page.emulateMedia({ colorScheme: 'dark' });
  await shoot('narrow-dark');

  const [opened] = await Promise.all([
    page.context().waitForEvent('page'),
    page.getByLabel('Open page.html').click(),
  ]);
  await opened.waitForLoadState();
  expect(await opened.locator('body').innerText()).toBe('before');
});

it('downloads one file, and the ticked ones as a zip', async () => {
  await open({ '문서/가, 나.txt': 'one', 'b.txt': 'two', 'c.txt': 'three' });
  expect((await downloadBy(page.getByLabel('Download 문서/가, 나.txt'))).map(String)).toEqual([
    '가, 나.txt',
    'one',
  ]);
  await page.getByLabel('Tick all files').check();
  await page.getByLabel('Tick c.txt').uncheck();
  const [name, zip] = await downloadBy(page.getByRole('button', { name: 'as zip' }));
  expect([name, zipTexts(zip)]).toEqual([
    'download.zip',
    { '문서/가, 나.txt': 'one', 'b.txt': 'two' },
  ]);
  expect(Object.keys(zipTexts((await request(`${origin}/everything.zip`)).bytes))).toHaveLength(3);
});

it('uploads to another origin that has CORS on, and sees its ranges', async () => {
  await open();
  const other = await startApp({}, { configure: (nest) => nest.enableCors({ origin }) });
  const script = `(async () => {
    const { upload } = await import('/client/index.js');
    const [key] = await upload(new File(['data'], 'a.txt'), { url: '${other.url}', blockSize: 2, headers: { Authorization: 'x' } }).done;
    const head = await fetch('${other.origin}/download?key=' + key, { method: 'HEAD' });
    return [key, head.headers.get('Accept-Ranges')];
  })()`;
  expect(await page.evaluate(script)).toEqual(['a.txt', 'bytes']);
});

it('serves X5_DIR to the second page, which says how to set it up', async () => {
  const [own] = localFiles({ 'own.txt': 'mine' });
  await open({}, { X5_DIR: own.replace('/own.txt', '') });
  await page.getByRole('link', { name: 'X5' }).click();
  await page.getByText('X5 was not found').waitFor();
  await shoot('x5');
  expect([(await request(`${origin}/dx5/own.txt`)).text, problems]).toEqual(['mine', []]);
});

describe('the board', boardSuite);

describe("Uppy's Dashboard", () => {
  async function send(paths) {
    await page.locator('.uppy-Dashboard-input').first().setInputFiles(paths);
    await page.getByRole('button', { name: /^Upload \d/ }).click();
  }
  const completion = () => page.locator('.uppy-StatusBar.is-complete').waitFor();

  it.each(['By tus', 'By our client'])(
    "uploads to the sample's handler, with nothing from another host: %s",
    async (way) => {
      await open();
      const hosts = new Set();
      page.on(
        'request',
        (each) => each.url().startsWith('http') && hosts.add(new URL(each.url()).origin),
      );
      await page.getByRole('link', { name: 'Uppy' }).click();
      await page.getByRole('link', { name: way }).click();
      await page.locator('[aria-current=true]', { hasText: way }).waitFor();
      let isTus = false;
      page.on('request', (each) => (isTus ||= 'tus-resumable' in each.headers()));
      await send(localFiles({ '보고서.txt': '가나다', 'empty.txt': '' }));
      await completion();
      await shoot('uppy');
      expect(isTus).toBe(way === 'By tus');
      expect([store.saved(), String(store.read('보고서.txt')), [...hosts], problems]).toEqual([
        ['empty.txt', '보고서.txt'],
        '가나다',
        [origin],
        [],
      ]);
    },
  );

  it('goes on after a reload in mid-upload, from another origin', async () => {
    await open();
    const other = await startApp(
      { tus: true },
      { configure: (nest) => nest.enableCors({ origin }) },
    );
    const mount = async () => {
      await page.addStyleTag({ url: 'uppy/uppy.min.css' });
      await page.evaluate(`import('/uppy/uppy.min.mjs').then(({ Uppy, Dashboard, Tus }) => {
        document.body.replaceChildren();
        new Uppy({ meta: { album: '여름' } })
          .use(Dashboard, { target: 'body', inline: true })
          .use(Tus, { endpoint: '${other.url}', headers: { Authorization: 'x' } });
      })`);
    };
    const bytes = bytesOf(30 * MiB);
    const paths = localFiles({ '발표 영상.bin': bytes });
    await mount();
    await throttle(5 * MiB);
    await send(paths);
    await eventually(() => other.tempSize() > 10 * MiB, 30_000);

    await page.reload();
    expect(other.calls).toEqual([]);
    const sent = [];
    page.on('request', (each) => each.url().startsWith(other.url) && sent.push(each));
    await mount();
    await send(paths);
    await completion();
    expect(sent.map((each) => each.method())).toEqual(['HEAD', 'PATCH']);
    expect(Number(sent[1].headers()['upload-offset'])).toBeGreaterThan(10 * MiB);
    expect(other.calls).toMatchObject([{ body: { album: '여름' } }]);
    expect([other.saved(), sha(other.read('발표 영상.bin')), problems]).toEqual([
      ['발표 영상.bin'],
      sha(bytes),
      [],
    ]);
    await eventually(() => expect(other.tempBytes()).toEqual([]));
  }, 90_000);
});
