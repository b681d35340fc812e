import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { cleanUp, scratch, writeTree } from '../support/files.js';

const NODE_VERSIONS = ['20.19.0', '22', '24'];
const INSTALL_TIMEOUT = 900_000;
const ENTRY_POINTS = ['', '/express', '/client', '/s3', '/redis'].map(
  (entry) => `nestjs-dext-upload${entry}`,
);

// Without what `npm run` and Jest add, which would point the apps back at this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|JEST|NODE_(OPTIONS|PATH))/.test(name),
  ),
);

function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: 'pipe' });
  } catch (cause) {
    throw new Error(`${command} ${args.join(' ')}\n${cause.stdout}${cause.stderr}`, { cause });
  }
}

function install(manifest, files, packages) {
  const folder = scratch();
  writeTree(folder, { 'package.json': JSON.stringify({ private: true, ...manifest }), ...files });
  run(folder, 'npm', 'install', '--prefer-offline', ...packages);
  return folder;
}

const readmeCode = [...fs.readFileSync('README.md', 'utf8').matchAll(/```ts\n([^]*?)```/g)].map(
  ([, code]) => code,
);

const APP_FILES = {
  'src/app.module.ts': readmeCode[0],
  'src/send.ts': readmeCode[1],
  'src/main.ts': `
    import { readFileSync, rmSync } from 'node:fs';
    import { NestFactory } from '@nestjs/core';
    import { checkSignature, CompressService } from 'nestjs-dext-upload';
    import { AppModule } from './app.module.js';
    import { send } from './send.js';

    async function main() {
      rmSync('files', { recursive: true, force: true });
      const app = await NestFactory.create(AppModule, { logger: ['error'] });
      await app.listen(0, '127.0.0.1');
      const url = \`\${await app.getUrl()}/upload\`;
      const body = new FormData();
      body.append('file', new Blob(['GIF89a, by form']), 'a.gif');
      const replies = [await send(new File(['by EXTS'], '한글.txt'), url), await (await fetch(url, { method: 'POST', body })).text()];
      const zip = Buffer.concat(await app.get(CompressService).zip(['a.gif']).toArray());
      const saved = replies.map((name) => readFileSync(\`files/store/\${name}\`, 'utf8'));
      console.log(JSON.stringify([...saved, await checkSignature('files/store/a.gif'), zip.toString('latin1', 0, 2)]));
      await app.close();
    }
    void main();`,
  'tsconfig.json': JSON.stringify({
    compilerOptions: {
      module: 'nodenext',
      target: 'es2023',
      strict: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
      isolatedModules: true,
      outDir: 'dist',
      types: ['node'],
    },
    include: ['src'],
  }),
};

const nest = (major) => [
  ...['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}@${major}`),
  ...['reflect-metadata', 'rxjs', 'typescript@5', '@types/node@20'],
];

let sources, packed, nodes;

beforeAll(() => {
  const [repository, output] = [scratch(), scratch()];
  for (const file of run('.', 'git', 'ls-files', '-zco', '--exclude-standard').split('\0')) {
    if (fs.existsSync(file)) fs.cpSync(file, path.join(repository, file));
  }
  run(repository, 'git', 'init');
  run(repository, 'git', 'add', '-A');
  run(
    repository,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    'commit',
    '-m',
    'test',
  );
  run('.', 'npm', 'pack', '--pack-destination', output);
  sources = {
    'a tarball': path.join(output, fs.readdirSync(output)[0]),
    git: `git+file://${repository}`,
  };
  packed = run('.', 'tar', '-tf', sources['a tarball']).trim().split('\n');

  const binaries = install({}, {}, [
    '--no-bin-links',
    ...NODE_VERSIONS.map(
      (version) => `node${version}@npm:node-${process.platform}-${process.arch}@${version}`,
    ),
  ]);
  nodes = NODE_VERSIONS.map((version) => `${binaries}/node_modules/node${version}/bin/node`);
}, INSTALL_TIMEOUT);
afterAll(cleanUp, 300_000);

it('packs only what runs', () => {
  const others = packed.filter((file) => !/^package\/dist\/(esm|cjs)\/.+\.(js|d\.ts)$/.test(file));
  expect(others.sort()).toEqual(
    ['LICENSE', 'README.md', 'dist/cjs/package.json', 'package.json'].map(
      (file) => `package/${file}`,
    ),
  );
});

it('passes publint and attw', () => {
  expect(run('.', 'npx', 'publint', '--strict', sources['a tarball'])).toContain('All good');
  const report = JSON.parse(
    run(
      '.',
      'bash',
      '-c',
      `npx attw --format json "$0" >"$0.json"; cat "$0.json"`,
      sources['a tarball'],
    ),
  );
  expect([Object.keys(report.analysis.entrypoints).length, report.problems]).toEqual([
    ENTRY_POINTS.length + 1,
    {},
  ]);
}, 120_000);

describe.each(['a tarball', 'git'])('installed from %s', (source) => {
  it.each([
    ['a CommonJS Nest 11 app', 'commonjs', 11],
    ['an ESM Nest 12 app', 'module', 12],
  ])(
    "runs the README's code in %s, without the optional peers",
    (_, type, major) => {
      const app = install({ type }, APP_FILES, [sources[source], ...nest(major)]);
      expect([
        readmeCode.length,
        ...['@aws-sdk', 'ioredis'].map((name) => fs.existsSync(`${app}/node_modules/${name}`)),
      ]).toEqual([2, false, false]);
      run(app, 'npx', 'tsc');
      for (const node of nodes)
        expect(JSON.parse(run(app, node, 'dist/main.js'))).toEqual([
          'by EXTS',
          'GIF89a, by form',
          'same',
          'PK',
        ]);
    },
    INSTALL_TIMEOUT,
  );
});

it(
  "takes an upload under a CommonJS app's default Jest",
  () => {
    const spec = `
    import { Test } from '@nestjs/testing';
    import { AppModule } from './app.module';
    import { send } from './send';

    it('uploads', async () => {
      const app = (await Test.createTestingModule({ imports: [AppModule] }).compile()).createNestApplication();
      await app.listen(0, '127.0.0.1');
      expect(await send(new File(['data'], 'a.txt'), \`\${await app.getUrl()}/upload\`)).toBe('a.txt');
      await app.close();
    });`;
    const jest = {
      rootDir: 'src',
      transform: { '^.+\\.(t|j)s$': 'ts-jest' },
      testEnvironment: 'node',
    };
    const app = install({ jest }, { ...APP_FILES, 'src/app.spec.ts': spec }, [
      sources['a tarball'],
      ...nest(11),
      '@nestjs/testing@11',
      'jest@30',
      'ts-jest',
      '@types/jest',
    ]);
    expect(JSON.parse(run(app, 'npx', 'jest', '--json'))).toMatchObject({
      success: true,
      numPassedTests: 1,
    });
  },
  INSTALL_TIMEOUT,
);

it(
  'serves Express without Nest, by require and by import',
  () => {
    const script = `
    const { createDEXTUploadX5Handler } = require('nestjs-dext-upload/express');
    const onComplete = async ({ res, file }) => res.send((await file.save()).name);
    const server = require('express')().post('/', createDEXTUploadX5Handler({ onComplete })).listen(0, '127.0.0.1', async () => {
      await import('nestjs-dext-upload/express');
      const { upload } = await import('nestjs-dext-upload/client');
      console.log(...(await upload(new File(['data'], 'a.txt'), { url: 'http://127.0.0.1:' + server.address().port }).done));
      server.close();
    });`;
    const app = install({}, { 'main.js': script }, [sources['a tarball'], 'express@4.18']);
    expect([run(app, nodes[0], 'main.js'), fs.existsSync(`${app}/node_modules/@nestjs`)]).toEqual([
      'a.txt\n',
      false,
    ]);
  },
  INSTALL_TIMEOUT,
);

it('loads every entry point both ways when the peers are there', () => {
  const script = `
    const names = ${JSON.stringify(ENTRY_POINTS)};
    const count = (module) => Object.keys(module).length;
    Promise.all(names.map((name) => import(name))).then((all) => console.log(JSON.stringify([all.map(count), names.map(require).map(count)])));`;
  const [imported, required] = JSON.parse(
    run('.', process.execPath, '--input-type=commonjs', '-e', script),
  );
  expect([imported, required]).toEqual(Array(2).fill([9, 2, 2, 1, 1]));
});
