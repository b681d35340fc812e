import { jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { QuotaLedger } from '../../lib/quota/quota-ledger.js';
import { startApp } from '../support/app.js';
import { diskStore, postJson, refusalOf, stageAll, WIRES } from '../support/board.js';
import { bytesOf, cleanUp, eventually, latch } from '../support/files.js';
import { file, form, post } from '../support/http.js';
import { as, startSite } from '../support/operated-site.js';
import { STEPPED_WIRES, tusOf } from '../support/stepped-wires.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);
// The clean-up would cover up a share that was given back to the wrong owner.
jest.spyOn(QuotaLedger.prototype, 'sweep').mockResolvedValue();

const NOTHING = { bytes: 0, openUploads: 0 };
const quotaOwner = (req) => req.headers['x-tenant'];
const inAcme = (user, more = {}) => as(user, { 'x-tenant': 'acme', ...more });
const STAGE = { 'x-stage': 1 };
const start = (rules) => startSite(diskStore, { quotaOwner, ...rules });
const comesTo = (site, owner, waiting) =>
  eventually(async () => expect(await site.waiting(owner)).toEqual(waiting));

describe.each(STEPPED_WIRES)('by $name', ({ size, send, begin }) => {
  it("lets as many of a tenant's racing users pass as fit, and holds up no other tenant", async () => {
    const site = await start({ allowance: 2 * size });
    const [losersKnow, replies] = [latch(), []];
    site.hooks.beforeHandler = () => losersKnow;
    const race = async (user, index) => {
      const reply = await send([site.a, site.b][index % 2].url, user, size, inAcme(user));
      if (replies.push(reply.status) === 2) losersKnow.open();
    };
    const outsider = send(site.a.url, 'e', size, as('e', { 'x-tenant': 'other' }));
    await Promise.all(['a', 'b', 'c', 'd'].map(race));
    expect([replies.sort(), (await outsider).status]).toEqual([[200, 200, 413, 413], 200]);
    await comesTo(site, 'acme', NOTHING);
  });

  it("counts a ticket for the tenant, and keeps it its owner's", async () => {
    const site = await start({ allowance: size });
    const { text: attachments } = await send(site.a.url, 'a', size, inAcme('kim', STAGE));
    await comesTo(site, 'acme', { bytes: size, openUploads: 1 });
    expect([await site.waiting('kim'), await site.list({ owner: 'acme' })]).toEqual([NOTHING, []]);
    expect(await site.list({ owner: 'kim' })).toMatchObject([{ kind: 'ticket' }]);
    expect(refusalOf(await postJson(site.b.url, { attachments }, inAcme('lee'))).code).toBe(
      'TICKET_UNKNOWN',
    );
    expect((await postJson(site.b.url, { attachments }, inAcme('kim'))).status).toBe(200);
    await comesTo(site, 'acme', NOTHING);
  });

  it("gives a cancelled upload's share back to the tenant", async () => {
    const site = await start({ allowance: size });
    const upload = await begin(site.a.url, 'a', size, inAcme('kim'));
    await eventually(async () => (await site.waiting('acme')).bytes > size - 300);
    await upload.cancel(site.b.url);
    await comesTo(site, 'acme', NOTHING);
  });
});

it('bounds openUploads, and counts a user of no tenant by the owner', async () => {
  const site = await start({ limits: { openUploads: 1 } });
  const statuses = [];
  for (const headers of [inAcme('kim'), inAcme('lee'), as('lee'), as('park'), as('park')])
    statuses.push((await tusOf(site.a.url, 10, headers).create()).status);
  expect(statuses).toEqual([201, 429, 201, 201, 429]);
});

it('keeps a growing tus upload with the tenant for whom it began', async () => {
  const site = await start({ allowance: 3000 });
  const tus = tusOf(site.a.url, 3000, inAcme('kim'));
  await tus.createDeferred();
  await tus.patch(1000, { 'x-tenant': 'other' });
  expect([await site.waiting('acme'), await site.waiting('other')]).toEqual([
    { bytes: 1000, openUploads: 1 },
    NOTHING,
  ]);
});

it("holds a ticket from another tenant to this one's quota", async () => {
  const site = await start({ allowance: 1000 });
  const stage = async (headers) =>
    (await SENDERS.form(site.a.url, 'a', bytesOf(600), headers)).text;
  const own = await stage(inAcme('kim', STAGE));
  const attachments = await stage(as('kim', { 'x-tenant': 'other', ...STAGE }));
  const use = () => postJson(site.b.url, { attachments }, inAcme('kim'));
  expect(refusalOf(await use()).code).toBe('QUOTA_EXCEEDED');
  await site.a.uploads.cancelTicket(own, 'kim');
  expect((await use()).status).toBe(200);
  await comesTo(site, 'other', NOTHING);
});

it('lets no tickets from a route without a quota pass it together, in one request or in several', async () => {
  const site = await start({ allowance: 1000 });
  const rules = { uploadDir: site.store.dir, owner: (req) => req.headers['x-user'] };
  const stager = await startApp(rules, { handler: stageAll });
  const stage = async (user) => (await SENDERS.form(stager.url, 'a', bytesOf(600), as(user))).text;
  const use = (user, attachments) => postJson(site.a.url, { attachments }, inAcme(user));
  const [first, second, third] = [await stage('kim'), await stage('kim'), await stage('lee')];
  expect(refusalOf(await use('kim', [first, second])).code).toBe('QUOTA_EXCEEDED');

  const [isRunning, goOn] = [latch(), latch()];
  site.hooks.beforeHandler = () => (isRunning.open(), goOn);
  const using = use('kim', first);
  await isRunning;
  expect(refusalOf(await use('lee', third)).code).toBe('QUOTA_EXCEEDED');
  goOn.open();
  expect((await using).status).toBe(200);
  await comesTo(site, 'acme', NOTHING);
});

it("can be a provider's method, and needs no owner beside it", async () => {
  @Injectable()
  class Hooks {
    quotaOwner = quotaOwner;
    quota = () => 3;
  }
  const app = await startApp({ hooks: Hooks }, { providers: [Hooks], handler: stageAll });
  const statuses = [];
  for (const tenant of ['acme', 'acme', 'other'])
    statuses.push((await SENDERS.form(app.url, 'a', 'abc', { 'x-tenant': tenant })).status);
  expect(statuses).toEqual([200, 413, 200]);
});

it('takes no file if it gives an object', async () => {
  const app = await startApp({ quotaOwner: () => ({ id: 1 }), quota: () => 9 });
  expect(refusalOf(await SENDERS.form(app.url, 'a', 'x', as('kim')))).toMatchObject({
    code: 'MISCONFIGURED',
    message: 'The quotaOwner function must give a string or a number.',
  });
  expect(app.saved()).toEqual([]);
});

describe('the hooks that name an owner', () => {
  it.each(Object.entries(WIRES))('are asked once in each request of %s', async (_, send) => {
    const hooks = { owner: jest.fn(() => 'kim'), quotaOwner: jest.fn(() => 'acme') };
    const app = await startApp(
      { ...hooks, tus: true, quota: () => 99, onEvent() {} },
      { handler: stageAll },
    );
    expect((await send(app.url, 'a', 'data')).status).toBe(200);
    for (const { mock } of Object.values(hooks)) {
      expect(mock.calls.length).toBeGreaterThan(0);
      expect(new Set(mock.calls.flat()).size).toBe(mock.calls.length);
    }
  });

  it('are asked again if they gave nothing before the login', async () => {
    const handler = (files, _body, req) => ((req.user = 'kim'), stageAll(files));
    const rules = { owner: (req) => req.user, onEvent() {} };
    const app = await startApp(rules, { handler });
    const board = await startApp({
      uploadDir: app.dir,
      owner: () => 'kim',
      fileFields: { files: { tickets: true } },
    });
    const { text } = await post(app.url, form(file('f', 'a', '1')));
    expect((await postJson(board.url, { files: text })).text).toBe('a');
  });
});
