import fs from 'node:fs';
import sharp from 'sharp';
import { bytesOf, eventually, MiB, sha } from '../support/files.js';
import { request } from '../support/http.js';
import {
  attach,
  click,
  downloadBy,
  localFiles,
  logIn,
  open,
  origin,
  page,
  problems,
  publicStore,
  publish,
  shoot,
  store,
  submit,
  throttle,
} from '../support/sample-page.js';

/** A drawing of hills, 640 pixels wide. */
function picture([sky, sun, far, near], sunAt = 470) {
  const svg = `<svg width="640" height="400"><rect width="640" height="400" fill="${sky}"/>
    <circle cx="${sunAt}" cy="130" r="56" fill="${sun}"/>
    <path d="M0 300 ${640 - sunAt} 140 ${800 - sunAt} 280 520 210 640 290V400H0Z" fill="${far}"/>
    <path d="M0 330Q180 260 340 330T640 310V400H0Z" fill="${near}"/></svg>`;
  return sharp(Buffer.from(svg)).png().toBuffer();
}
const DAWN = ['#fde3c8', '#f79d65', '#b5838d', '#6d597a'];
const NOON = ['#cfe8fa', '#ffd95e', '#6aa68b', '#35705a'];
const NIGHT = ['#22305a', '#f1f0dc', '#3f5387', '#151d3a'];

const widthOf = (image) => image.evaluate((img) => img.decode().then(() => img.naturalWidth));
const contents = () =>
  store
    .saved()
    .map((key) => String(store.read(key)))
    .sort();
const editor = () => page.locator('#posts form');
const noTempBytes = () => eventually(() => expect(store.tempBytes()).toEqual([]));

async function callApi(method, path, body?) {
  const token = await page.evaluate(() => sessionStorage.token);
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  return request(`${origin}/${path}`, { method, headers, body: JSON.stringify(body) });
}

export function boardSuite() {
  it('shows pictures and serves files by links, although all else needs the token', async () => {
    await open();
    await logIn('demo', 'wrong');
    await page.getByText('password is wrong').waitFor();
    await shoot('board-login');
    await logIn('guest');
    await publish('12월 회의록', { '회의록.txt': '가나다\n'.repeat(900) });
    await click('Log out');
    await logIn();
    const report = fs.readFileSync('test/fixtures/real/office.pdf');
    await publish('Pictures from the ridge', {
      'dawn.png': await picture(DAWN, 180),
      '한낮.png': await picture(NOON),
      night: await picture(NIGHT, 390),
      'route.pdf': report,
    });

    for (const name of ['dawn.png', '한낮.png', 'night.png'])
      expect(await widthOf(page.getByRole('img', { name }))).toBe(640);
    const [name, bytes] = await downloadBy(page.getByRole('link', { name: 'route.pdf' }));
    expect([name, sha(bytes), problems]).toEqual(['route.pdf', sha(report), []]);
    for (const [method, path] of [
      ['GET', 'posts'],
      ['POST', 'attachments'],
    ])
      expect((await request(`${origin}/${path}`, { method })).status).toBe(401);

    await page.reload();
    await widthOf(page.getByRole('img', { name: 'night.png' }));
    await shoot('board');
    await page.setViewportSize({ width: 375, height: 700 });
    await page.emulateMedia({ colorScheme: 'dark' });
    await shoot('board-narrow-dark');
  }, 60_000);

  it('sends nothing again after a refused post, and shows its title as text', async () => {
    await open();
    await logIn();
    const files = { '발표 자료.bin': bytesOf(12 * MiB), 'notes.txt': 'text' };
    let requests = 0;
    page.on('request', (each) => each.url().endsWith('/attachments') && requests++);
    await attach(files);
    await submit('Too long. '.repeat(9));
    await page.getByText('title must be shorter').waitFor();
    const requestsAtFirst = requests;
    expect([store.saved(), store.tempBytes().length, requests > 0]).toEqual([[], 2, true]);

    await publish('12월 회의 <img src=x onerror=alert(1)>');
    expect([store.saved().length, requests, problems]).toEqual([2, requestsAtFirst, []]);
    const [, bytes] = await downloadBy(page.getByRole('link', { name: '발표 자료.bin' }));
    expect(sha(bytes)).toBe(sha(files['발표 자료.bin']));
    await noTempBytes();
    await publish('No attachments');
  }, 60_000);

  it('edits a post wholly or not at all, and deletes it with its files', async () => {
    await open();
    await logIn();
    await publish('Draft', { 'a.txt': 'a', 'b.txt': 'b', 'c.txt': 'c' });
    const link = await page.getByRole('link', { name: 'a.txt' }).getAttribute('href');
    await click('Edit');
    await click('Remove a.txt');
    await attach({ 'd.txt': 'd', 'e.txt': 'e', 'f.txt': 'f', 'g.txt': 'g' }, editor());
    await editor().getByLabel('Title').fill('Final');
    await click('Save');
    await page.getByText('5 attachments at most').waitFor();
    await shoot('board-edit');
    expect(contents()).toEqual(['a', 'b', 'c']);

    await click('Remove g.txt');
    await click('Save');
    await page.getByRole('heading', { name: 'Final' }).waitFor();
    expect([contents(), (await request(origin + link)).status]).toEqual([[...'bcdef'], 404]);
    await noTempBytes();

    await click('Delete');
    await page.getByText('No posts yet').waitFor();
    expect([store.saved(), problems]).toEqual([[], []]);
  }, 60_000);

  it("lets nobody change another's post, or hand in another's ticket", async () => {
    await open();
    await logIn();
    await publish('Mine', { 'a.txt': 'a' });
    const ticket = await page.evaluate(`import('/client/index.js').then(({ upload }) => {
      const headers = { Authorization: 'Bearer ' + sessionStorage.token };
      return upload(new File(['b'], 'b.txt'), { url: 'attachments', field: 'file', headers }).done;
    })`);
    await click('Log out');
    await logIn('guest');
    expect(await page.getByRole('button', { name: 'Edit' }).count()).toBe(0);
    const [{ id, attachments }] = JSON.parse((await callApi('GET', 'posts')).text);
    const replies = [
      await callApi('PATCH', `posts/${id}`, { title: 'x', removed: [attachments[0].id] }),
      await callApi('DELETE', `posts/${id}`),
      await callApi('POST', 'posts', { title: 'x', attachments: ticket }),
    ];
    expect([replies.map(({ text }) => JSON.parse(text)), contents()]).toMatchObject([
      [{ statusCode: 403 }, { statusCode: 403 }, { code: 'TICKET_UNKNOWN' }],
      ['a'],
    ]);
  }, 60_000);

  it('refuses a file by the hooks: one past the quota, and an empty one', async () => {
    await open();
    await logIn();
    await publish('First', { 'a.bin': bytesOf(2 * MiB) });
    await page.getByText('2.0 MiB of 200.0 MiB').waitFor();
    const paths = localFiles({ 'large.bin': '', 'empty.txt': '' });
    fs.truncateSync(paths[0], 199 * MiB);
    await page.getByLabel('Attach files').setInputFiles(paths);
    await page.getByRole('status').getByText('198 MiB').waitFor();
    await page.getByText('"empty.txt" is empty').waitFor();
    await shoot('board-refused');
    await noTempBytes();
    expect(problems).toEqual([]);
  }, 60_000);

  it('frees the bytes of an attachment that is removed in mid-upload', async () => {
    await open();
    await logIn();
    await throttle(10 * MiB);
    await attach({ 'wrong.bin': bytesOf(60 * MiB) });
    await eventually(() => store.tempSize() > 10 * MiB, 30_000);
    await click('Remove wrong.bin');
    await noTempBytes();
    expect([await page.getByRole('alert').count(), problems]).toEqual([0, []]);
  }, 60_000);

  it('replaces an avatar, which any cache may keep', async () => {
    await open();
    await logIn();
    const choose = (bytes) =>
      page.getByLabel('Change picture').setInputFiles(localFiles({ blob: bytes }));
    await choose('text');
    await page.locator('#account').getByRole('alert').waitFor();
    for (const bytes of [await picture(DAWN), await picture(NOON)]) {
      await choose(bytes);
      const avatar = page.locator(`#account img[src$="${sha(bytes)}.png"]`);
      expect([await widthOf(avatar), store.saved()]).toEqual([640, []]);
      expect(publicStore.saved()).toEqual([`avatars/${sha(bytes)}.png`]);
      const { headers } = await request(origin + (await avatar.getAttribute('src')));
      expect(headers['cache-control']).toBe('public, max-age=86400');
    }
  }, 60_000);
}
