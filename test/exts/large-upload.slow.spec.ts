import fs from 'node:fs';
import { cleanUp, GiB, MiB, scratch, shaOfStream, storeAt } from '../support/files.js';
import { generated, hashOfGenerated, uploadGenerated } from '../support/generated.js';
import { request } from '../support/http.js';
import { startNode } from '../support/node.js';

afterEach(cleanUp);

it.each(['EXTS', 'form'])(
  'takes a file past 4 GiB by %s, in little memory',
  async (mode) => {
    const size = 4 * GiB + 12_345;
    const store = storeAt(scratch());
    const node = await startNode({ uploadDir: store.dir });
    const before = node.rss();
    const key = await uploadGenerated(node.url, { mode, size, block: 1000 * MiB });
    expect(node.peakRss() - before).toBeLessThan(100 * MiB);
    expect(
      await shaOfStream(fs.createReadStream(`${store.dir}/${key}`, { highWaterMark: MiB })),
    ).toBe(hashOfGenerated(size));
    const tail = await request(`${node.origin}/download?key=${key}`, {
      headers: { range: `bytes=${4 * GiB}-` },
    });
    expect(tail.bytes.equals(Buffer.concat([...generated(4 * GiB, size)]))).toBe(true);
    expect(store.tempBytes()).toEqual([]);
  },
  600_000,
);
