import { WIRES } from '../support/board.js';
import { bytesOf, cleanUp, MiB, scratch, sha } from '../support/files.js';
import { request } from '../support/http.js';
import { fetchPackage, plan, SET_UP_MS, startServer } from '../support/platform.js';

afterEach(cleanUp);

const isArm = process.arch === 'arm64';

// The packages `bun` and `deno` only choose among these.
const RUNTIMES = {
  bun: () => ({
    command: [`${fetchPackage(`@oven/bun-linux-${isArm ? 'aarch64' : 'x64'}`, '1.4.4')}/bin/bun`],
    env: { DO_NOT_TRACK: '1' },
  }),
  deno: () => ({
    command: [`${fetchPackage(`@deno/linux-${process.arch}-glibc`, '2.9.6')}/deno`, 'run', '-A'],
    env: { DENO_NO_UPDATE_CHECK: '1', DENO_DIR: scratch() },
  }),
};

it.each(Object.keys(RUNTIMES))(
  'takes a file by each wire on %s, and sends it back',
  async (name) => {
    const server = await startServer(RUNTIMES[name](), { uploadDir: scratch() });
    expect(await server.call('runtime')).toHaveProperty(name);
    const bytes = bytesOf(MiB);
    for (const [dir, send] of Object.entries(WIRES)) {
      await send(server.url, '보고서.bin', bytes, plan({ target: { dir } }));
      const reply = await request(server.downloadUrl(`${dir}/보고서.bin`));
      expect([dir, sha(reply.bytes), server.log()]).toEqual([dir, sha(bytes), '']);
    }
  },
  SET_UP_MS,
);
