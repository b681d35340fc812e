import fs from 'node:fs';
import path from 'node:path';
import { UploadError } from '../../lib/common/upload-error.js';
import { filesUnder } from '../support/files.js';

const PAGES = [
  'README.md',
  'README.ko.md',
  ...filesUnder('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

const read = (file) => fs.readFileSync(file, 'utf8');

const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

it('links only to pages and headings that exist', () => {
  const links = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\(([\w./-]*)(?:#([^)]+))?\)/g)].map(([, file, anchor]) => ({
      page,
      target: file ? path.join(path.dirname(page), file) : page,
      anchor,
    })),
  );
  expect(links.length).toBeGreaterThan(0);
  expect(
    links.filter(
      ({ target, anchor }) =>
        !fs.existsSync(target) || (anchor && !anchorsOf(target).includes(anchor)),
    ),
  ).toEqual([]);
});

it('lists every error code, with its status', () => {
  const listed = [
    ...read('docs/reference/error-codes.md').matchAll(/^\| (\d{3}) +\|([^|]+)/gm),
  ].flatMap(([, status, codes]) => codes.match(/\w+/g).map((code) => `${code} ${status}`));
  const codes = read('lib/common/upload-error.ts').match(/[A-Z_]+(?=: \d{3},)/g);
  const actual = codes.map((code: any) => `${code} ${new UploadError(code, '').status}`);
  expect(listed.sort()).toEqual(actual.sort());
});
