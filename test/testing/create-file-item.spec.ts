import fs from 'node:fs';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { jest } from '@jest/globals';
import { FileItem, StorageService, UploadsService } from '../../lib/index.js';
import { createFileItem } from '../../lib/testing/index.js';
import { TAKES_TICKETS } from '../contracts/tickets.js';
import { startApp } from '../support/app.js';
import { fail, postJson } from '../support/board.js';
import { cleanUp, filesUnder, scratch, sha } from '../support/files.js';

afterEach(cleanUp);

describe('createFileItem', () => {
  it('makes a FileItem from a name and its content', async () => {
    const content = fs.readFileSync('test/fixtures/real/image.png');
    const item = createFileItem({ name: 'C:\\a<.PNG', content, folder: 'x', metadata: { k: 'v' } });
    expect(item).toBeInstanceOf(FileItem);
    expect(item).toMatchObject({
      originalName: 'a_.PNG',
      extension: 'png',
      mimetype: 'image/png',
      size: content.length,
      metadata: { k: 'v' },
    });
    expect([sha(await item.buffer()), await item.checkSignature()]).toEqual([sha(content), 'same']);
  });

  it('shows its save, which writes nothing', async () => {
    const [dir, item] = [
      scratch(),
      createFileItem({ name: 'a.txt', content: '한글', folder: 'x' }),
    ];
    const save = jest.spyOn(item, 'save');
    expect(item.saved).toBeUndefined();
    const saved = await item.save({ dir, keepFolder: true });
    expect([saved, item.saved]).toEqual(
      Array(2).fill({
        savedPath: path.join(dir, 'x', 'a.txt'),
        name: 'a.txt',
        size: 6,
        key: expect.any(String),
      }),
    );
    expect([save.mock.calls, filesUnder(dir), String(await item.buffer())]).toEqual([
      [[{ dir, keepFolder: true }]],
      [],
      '한글',
    ]);
    expect((await createFileItem({ name: 'a.txt' }).save({ dir: 'users/7' })).key).toBe(
      'users/7/a.txt',
    );
  });

  it('can be staged, discarded or refused, and takes a save of its own', async () => {
    const [staged, discarded] = [createFileItem({ name: 'a' }), createFileItem({ name: 'b' })];
    expect(await staged.stage()).toBe(staged.ticket);
    await discarded.discard();
    await expect(discarded.save()).rejects.toMatchObject({ code: 'FILE_GONE' });
    const rejection = { code: 'EXTENSION_REFUSED', status: 415, message: 'No.' } as const;
    await expect(createFileItem({ name: 'a', rejection }).save()).rejects.toMatchObject(rejection);
    const save = () => Promise.reject(new Error('full'));
    await expect(createFileItem({ name: 'a', save }).save()).rejects.toThrow('full');
  });

  it('takes any store, and shows its name', async () => {
    const item = createFileItem({ name: 'a' });
    await item.save({ store: 'public' });
    expect(item.saved).toMatchObject({ store: 'public', key: 'a' });
  });
});

describe('createFileItem with a storage', () => {
  it('really saves, and is undone with its transaction', async () => {
    const app = await startApp();
    const storage = app.nest.get(StorageService);
    const item = createFileItem({ name: 'a.txt', content: '한글', storage });
    await expect(storage.transaction((tx) => tx.save(item).then(fail))).rejects.toThrow('database');
    expect([item.saved, app.saved()]).toEqual([undefined, []]);
    await item.save({ dir: 'in' });
    expect([await text(storage.read(item.saved.key)), app.leftovers()]).toEqual(['한글', []]);
  });

  it('gives a ticket that works', async () => {
    const app = await startApp(TAKES_TICKETS);
    const storage = app.nest.get(StorageService);
    const item = createFileItem({ name: 'a.txt', content: 'data', storage });
    await item.stage();
    expect((await postJson(app.url, { attachments: [item.ticket] })).text).toBe('a.txt');
    expect(String(app.read('a.txt'))).toBe('data');
  });

  it('gives the ticket to its owner alone', async () => {
    const { nest } = await startApp();
    const item = createFileItem({ name: 'a.txt', storage: nest.get(StorageService), owner: 7 });
    const ticket = await item.stage();
    const use = (owner) =>
      nest.get(UploadsService).useTickets([ticket], { owner }, ([file]) => file.originalName);
    await expect(use(8)).rejects.toMatchObject({ code: 'TICKET_UNKNOWN' });
    expect(await use(7)).toBe('a.txt');
  });

  it('refuses a mock in its place', () => {
    expect(() => createFileItem({ name: 'a', storage: {} as any })).toThrow('StorageService');
  });
});
