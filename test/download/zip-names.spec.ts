import fc from 'fast-check';
import { ZipNames } from '../../lib/download/zip/zip-names.js';
import { holds } from '../support/properties.js';

it('never gives two zip entries one path, ignoring case', () => {
  const path = fc.array(fc.constantFrom('a', 'A', 'a (1)', 'b.txt', 'B.TXT', 'ß', 'SS'), {
    minLength: 1,
    maxLength: 3,
  });
  holds(fc.array(path, { maxLength: 30 }), (paths) => {
    const names = new ZipNames();
    const given = paths.map((each) =>
      names.file(names.folder(each.slice(0, -1)), each.at(-1)).toUpperCase(),
    );
    return (
      new Set(given).size === given.length &&
      !given.some((name) => given.some((other) => other.startsWith(`${name}/`)))
    );
  });
});
