import fs from 'node:fs';
import { randomId } from '../../../lib/common/ids.js';
import { sourceOf } from '../../../lib/storage/disk/file-writer.js';
import { diskAt } from '../../support/disk-kinds.js';
import { cleanUp, scratch } from '../../support/files.js';

afterEach(cleanUp);

async function append({ partials }, upload, text) {
  const layout = await partials.append(upload, sourceOf(Buffer.from(text)));
  return { ...upload, offset: upload.offset + text.length, layout };
}

const newUpload = (size) => ({ id: randomId(), size, offset: 0, epoch: 0 });

describe('a partial file that has lost bytes', () => {
  it.each([0, 1])('is not added to, nor handed on in epoch %i', async (epoch) => {
    const { storage, dir, tempBytes } = diskAt(scratch());
    const upload = await append(storage, newUpload(4), 'abc');
    const file = `${dir}/.tmp/${tempBytes()[0]}`;
    fs.truncateSync(file, 2);
    const lost = { code: 'STORAGE_FAILED' };
    await expect(append(storage, upload, 'd')).rejects.toMatchObject(lost);
    const last = epoch ? await append(storage, { ...upload, epoch }, 'd') : upload;
    await expect(storage.partials.assemble(last)).rejects.toMatchObject(lost);
    expect([await storage.partials.holds(last), fs.statSync(file).size]).toEqual([false, 2]);
  });
});
