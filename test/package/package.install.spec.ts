import fs from 'node:fs';
import path from 'node:path';
import { APP_FILES, JEST_SPEC, mainFor, SQL_WITHOUT_DRIVERS, TYPED_HOOKS } from './apps.js';
import { INSTALL_TIMEOUT, pack, run } from './install.js';
import { cleanUp, scratch, writeTree } from '../support/files.js';

const NODE_VERSIONS = ['20.19.0', '22', '24', '26'];
const ENTRY_POINTS = [
  '',
  '/express',
  '/client',
  '/s3',
  '/redis',
  '/sql',
  '/testing',
  '/swagger',
].map((entry) => `nestjs-dext-upload${entry}`);

function install(manifest, files, packages) {
  const folder = scratch();
  writeTree(folder, { 'package.json': JSON.stringify({ private: true, ...manifest }), ...files });
  run(folder, 'npm', 'install', '--prefer-offline', ...packages);
  return folder;
}

const nest = (major, adapter = 'express') => [
  ...['common', 'core', `platform-${adapter}`].map((name) => `@nestjs/${name}@${major}`),
  ...['reflect-metadata', 'rxjs', 'typescript@5', '@types/node@20'],
];

let sources, packed, nodes;

beforeAll(() => {
  const repository = scratch();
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
  sources = {
    'a tarball': pack(),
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

it('packs what runs and the manual, under the name that the README installs', () => {
  const expected = /^package\/(dist\/(esm|cjs)\/.+\.(js|d\.ts)|docs\/[\w/-]+\.(md|png))$/;
  expect(packed.filter((file) => !expected.test(file)).sort()).toEqual(
    ['LICENSE', 'README.ko.md', 'README.md', 'dist/cjs/package.json', 'package.json'].map(
      (file) => `package/${file}`,
    ),
  );
  expect(fs.readFileSync('README.md', 'utf8')).toContain(path.basename(sources['a tarball']));
});

it('holds every file that its pages link to', () => {
  const pages = packed.filter((file) => file.endsWith('.md'));
  const targets = pages.flatMap((page) => {
    const text = fs.readFileSync(page.replace('package/', ''), 'utf8');
    const links = [...text.matchAll(/\]\((?!https?:|#)([^)#]+)[^)]*\)/g)];
    return links.map(([, link]) => path.join(path.dirname(page), link));
  });
  expect(targets).toContain('package/README.ko.md');
  expect(targets.filter((target) => !packed.includes(target))).toEqual([]);
});

it('names neither pg nor mysql2 in its types', () => {
  const folder = scratch();
  run(folder, 'tar', '-xf', sources['a tarball']);
  const types = packed.filter((file) => file.endsWith('.d.ts'));
  expect(types).toContain('package/dist/esm/state/sql/index.d.ts');
  const namesDriver = (file) =>
    /['"](pg|mysql2)(\/[\w/]+)?['"]/.test(fs.readFileSync(path.join(folder, file), 'utf8'));
  expect(types.filter(namesDriver)).toEqual([]);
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

it.each([
  ['a tarball', 'commonjs', 11, 'express'],
  ['a tarball', 'commonjs', 11, 'fastify'],
  ['a tarball', 'module', 12, 'node'],
  ['a tarball', 'module', 12, 'fastify'],
  ['git', 'module', 12, 'express'],
])(
  "runs the README's code from %s in a %s Nest %i app that has only platform-%s",
  (source, type, major, adapter) => {
    const files = {
      ...APP_FILES,
      'src/main.ts': mainFor(adapter),
      'src/sql.ts': SQL_WITHOUT_DRIVERS,
      'src/typed.ts': TYPED_HOOKS[adapter],
    };
    const app = install({ type }, files, [sources[source], ...nest(major, adapter)]);
    const installed = [
      ...fs.readdirSync(`${app}/node_modules`),
      ...fs.readdirSync(`${app}/node_modules/@nestjs`),
    ];
    expect(
      installed.filter((name) => /^(@aws-sdk|ioredis|pg|mysql2|swagger|platform-.*)$/.test(name)),
    ).toEqual([`platform-${adapter}`]);
    run(app, 'npx', 'tsc');
    for (const node of nodes) {
      expect(JSON.parse(run(app, node, 'dist/main.js'))).toEqual({
        saved: ['by EXTS', 'by form', 'by tus'],
        lastShown: 'done',
        signature: 'same',
        zip: 'PK',
      });
    }
    expect(run(app, nodes[0], 'dist/sql.js')).toBe('PostgresState MysqlState\n');
  },
  INSTALL_TIMEOUT,
);

it(
  "takes an upload, checks signatures and makes a FileItem under a CommonJS app's default Jest",
  () => {
    const jest = {
      rootDir: 'src',
      transform: { '^.+\\.(t|j)s$': 'ts-jest' },
      testEnvironment: 'node',
    };
    const app = install({ jest }, { ...APP_FILES, 'src/app.spec.ts': JEST_SPEC }, [
      sources['a tarball'],
      ...nest(11),
      '@nestjs/testing@11',
      'jest@30',
      'ts-jest',
      '@types/jest',
    ]);
    expect(JSON.parse(run(app, 'npx', 'jest', '--json'))).toMatchObject({
      success: true,
      numPassedTests: 3,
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
  expect([imported, required]).toEqual(Array(2).fill([11, 2, 4, 1, 1, 2, 2, 1]));
});
