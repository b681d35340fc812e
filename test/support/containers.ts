import { buffer } from 'node:stream/consumers';
import archiver from 'archiver';

/** A zip of small entries, each a name or `[name, content]`. */
export function zipOf(names, options = {}) {
  const archive = archiver('zip', options);
  for (const [name, content = 'content'] of names.map((each) => [each].flat())) {
    archive.append(content, { name });
  }
  void archive.finalize();
  return buffer(archive);
}

/**
 * A compound file that has only a directory: `streams` at the top, and `embedded` inside the
 * first of them. The directory starts at sector `start`, as it does after that much content.
 */
export function compoundFileOf(streams, { embedded = [], start = 2 }: any = {}) {
  const names = ['Root Entry', ...streams, ...embedded];
  const sectors = Math.ceil(names.length / 4);
  const file = Buffer.alloc((start + sectors + 1) * 512);
  const put = (sector, offset, number) => file.writeInt32LE(number, (sector + 1) * 512 + offset);
  const [HEADER, TABLE, INDEX] = [-1, 0, 1];

  file.fill(0xff, 76, 3 * 512).write('d0cf11e0a1b11ae1', 'hex');
  file.writeUInt16LE(9, 30);
  put(HEADER, 48, start);
  put(HEADER, 68, INDEX);
  const place = Math.floor(start / 128);
  if (place < 109) put(HEADER, 76 + place * 4, TABLE);
  else put(INDEX, (place - 109) * 4, TABLE);
  for (let sector = start; sector < start + sectors - 1; sector++) {
    put(TABLE, (sector % 128) * 4, sector + 1);
  }

  names.forEach((name, id) => {
    const isLast = [0, streams.length, names.length - 1].includes(id);
    const child = id === 0 ? 1 : id === 1 && embedded.length > 0 ? streams.length + 1 : -1;
    file.write(name, (start + 1) * 512 + id * 128, 'utf16le');
    [-1, isLast ? -1 : id + 1, child].forEach((link, at) =>
      put(start, id * 128 + 68 + at * 4, link),
    );
  });
  return file;
}
