import fs from 'node:fs';
import { NEXT_STATES } from '../../lib/resumable/upload-state.js';

it('has the same steps as the table on the architecture page', () => {
  const page = fs.readFileSync('docs/architecture.md', 'utf8');
  const section = page.slice(page.indexOf("## An upload's states")).split('\n## ')[0];
  const rows = [...section.matchAll(/^\| `(\w+)` +\|.*\|([^|]*)\|$/gm)];
  const drawn = rows.map(([, state, next]) => [state, next.match(/(?<=`)\w+(?=`)/g) ?? []]);
  expect(Object.fromEntries(drawn)).toEqual(NEXT_STATES);
});
