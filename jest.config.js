import { LOADED_ONCE, stubOf } from './test/support/loaded-once.js';

// A spec lies in the folder of its subject. Its ending says what it needs: see docs/testing-the-package.md.
const NEEDS = ['slow', 'tools', 'browser', 'cluster', 'sql', 'platform', 'root', 'install'];

const project = (name, testRegex, settings) => ({
  displayName: name,
  testEnvironment: '<rootDir>/test/support/environment.js',
  roots: ['<rootDir>/test'],
  testRegex,
  extensionsToTreatAsEsm: ['.ts'],
  moduleNameMapper: {
    ...Object.fromEntries(LOADED_ONCE.map((name) => [`^${name}$`, `<rootDir>/${stubOf(name)}`])),
    '^(\\.{1,2}/.*)\\.js$': '$1',
    // For the recipes, which import the package by its name.
    '^nestjs-dext-upload(/client|/express|/swagger|/testing)?$': '<rootDir>/lib$1/index.ts',
    '^nestjs-dext-upload/s3$': '<rootDir>/lib/storage/s3/index.ts',
    '^nestjs-dext-upload/(redis|sql)$': '<rootDir>/lib/state/$1/index.ts',
  },
  resolver: '<rootDir>/test/support/resolver.cjs',
  transform: {
    '\\.ts$': [
      'ts-jest',
      {
        useESM: true,
        tsconfig: {
          target: 'ES2022',
          module: 'ESNext',
          moduleResolution: 'bundler',
          isolatedModules: true,
          esModuleInterop: true,
          experimentalDecorators: true,
          emitDecoratorMetadata: true,
        },
      },
    ],
  },
  ...settings,
});

const ending = (...kinds) => `\\.(${kinds.join('|')})\\.spec\\.ts$`;

export default {
  testTimeout: 30_000,
  // A worker never frees a spec's ES modules, and slows down as its heap grows.
  workerIdleMemoryLimit: '1GB',
  globalSetup: '<rootDir>/test/support/build.js',
  projects: [
    project('main', '\\.spec\\.ts$', { testPathIgnorePatterns: [ending(...NEEDS)] }),
    ...['node', 'fastify'].map((name) =>
      project(name, ending('adapters'), { globals: { ADAPTER: name } }),
    ),
    ...NEEDS.map((name) => project(name, ending(name))),
  ],
};
