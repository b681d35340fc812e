import { Readable } from 'node:stream';
import { findOrphans } from '../../lib/saved/orphans.js';

it("asks for both spellings where a listing's folder is spelt otherwise than the app's", async () => {
  const keys = Array.from({ length: 300 }, (_, index) => `Photos/${index}`);
  const listing = Readable.from(keys.map((key) => ({ key, modified: new Date(0) })));
  const rows = keys.slice(1).map((key, index) => (index % 2 ? key : key.toLowerCase()));
  const batches = [];
  const inUse = (asked) => (batches.push(asked.length), rows.filter((key) => asked.includes(key)));
  const orphans = await Readable.from(findOrphans(listing, 'photos/', { inUse })).toArray();
  expect([orphans.map(({ key }) => key), batches]).toEqual([['Photos/0'], [500, 100]]);
});
