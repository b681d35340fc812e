import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { field, form, post } from '../support/http.js';
import { AUTH_KEY, itemParts, orafForm } from '../support/x5.js';

afterEach(cleanUp);

describe('ORAF', () => {
  it.each(['', '[]'])(
    'pairs each file with its fields, with names ending in "%s"',
    async (suffix) => {
      const app = await startApp();
      const items = [
        {
          name: 'a.txt',
          bytes: 'A',
          id: '1',
          folder: '사진/2024',
          metadata: 'k[SPLT]v[SPLT]empty[SPLT]',
          exif: 'Make[SPLT]X',
        },
        { name: '', id: '2', folder: 'empty folder', metadata: 'of[SPLT]folder' },
        { name: 'b.txt', bytes: 'B', id: '3', metadata: 'old[SPLT]style[SPLT]' },
      ];
      await post(app.url, orafForm(items.map((item) => ({ ...item, suffix }))));
      expect(app.calls[0].files).toMatchObject([
        {
          uniqueId: '1',
          controlId: 'dext5',
          folder: '사진/2024',
          exif: { Make: 'X' },
          fieldName: 'DEXTUploadX5_FileData',
        },
        { uniqueId: '3', folder: '' },
      ]);
      expect(app.calls[0].files.map((item) => item.metadata)).toEqual([
        { k: 'v', empty: '' },
        { old: 'style' },
      ]);
      expect(app.calls[0].body).toEqual({});
      expect(app.saved()).toEqual(['b.txt', '사진/2024/a.txt']);
    },
  );

  it('pairs them when an empty folder comes as a text part', async () => {
    const app = await startApp();
    const folder = itemParts({ name: '', metadata: 'of[SPLT]folder' }).with(
      4,
      field('DEXTUploadX5_FileData'),
    );
    await post(app.url, form(AUTH_KEY, itemParts({ name: 'a', metadata: 'of[SPLT]a' }), folder));
    expect(app.calls[0].files[0].metadata).toEqual({ of: 'a' });
  });

  it('splits metadata at the separator given, and keeps __proto__ as a key', async () => {
    const app = await startApp({ separator: '|' });
    await post(app.url, orafForm([{ name: 'a', metadata: '__proto__|x|b|[SPLT]' }]));
    expect(Object.entries(app.calls[0].files[0].metadata)).toEqual([
      ['__proto__', 'x'],
      ['b', '[SPLT]'],
    ]);
  });
});
