import fs from 'node:fs';

/** Each trick on Node or V8, and the line of compiled code that starts it. */
const TRICKS = {
  makeCheapToExtend: ['http/express-exchange.js', '    makeCheapToExtend(res);'],
  'emptying chunks': ['storage/disk/file-writer.js', 'dispose(batch);'],
  'reusing buffers': ['common/read-buffers.js', 'this.#free.push(memory);'],
  'bursts of file calls': ['common/fs/bursts.js', 'callsUnderWay++ > 0', 'callsUnderWay++ < 0'],
};

/** Copies the build without one trick, and gives the copy's folder. */
export function buildWithout(trick) {
  const [file, code, replacement = ''] = TRICKS[trick];
  const build = '.build/without';
  fs.rmSync(build, { recursive: true, force: true });
  fs.cpSync('.build/test', build, { recursive: true });
  const source = fs.readFileSync(`${build}/lib/${file}`, 'utf8');
  if (!source.includes(code)) throw new Error(`${file} no longer has ${code}`);
  fs.writeFileSync(`${build}/lib/${file}`, source.replace(code, replacement));
  return build;
}
