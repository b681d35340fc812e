const suite = (name, folders, settings) => ({
  displayName: name,
  testEnvironment: '<rootDir>/test/support/environment.js',
  roots: folders.map((folder) => `<rootDir>/test/${folder}`),
  testRegex: '\\.spec\\.ts$',
  extensionsToTreatAsEsm: ['.ts'],
  moduleNameMapper: {
    '^(\\.{1,2}/.*)\\.js$': '$1',
    // For the recipes, which import the package by its name.
    '^nestjs-dext-upload(/client|/express|/swagger|/testing)?$': '<rootDir>/lib$1/index.ts',
    '^nestjs-dext-upload/(redis|s3)$': '<rootDir>/lib/storage/$1/index.ts',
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

// `npm test` runs these on every adapter, and `npm run test:matrix` the other end-to-end suites.
const ADAPTER_SENSITIVE = '/(adapters|replies|tus-routing)\\.spec\\.ts$';
const ON_ONE_ADAPTER = '/(express|http2|serverless)\\.spec\\.ts$';
// These take longest, and so are left to `npm run test:matrix` on Express too.
const LONG = '/(exts-processes|middleware|tiny-chunks)\\.spec\\.ts$';

const onAdapter = (name) => [
  suite(name, ['e2e'], { globals: { ADAPTER: name }, testRegex: ADAPTER_SENSITIVE }),
  suite(`${name}-rest`, ['e2e'], {
    globals: { ADAPTER: name },
    testPathIgnorePatterns: [ADAPTER_SENSITIVE, ON_ONE_ADAPTER],
  }),
];

export default {
  testTimeout: 30_000,
  globalSetup: '<rootDir>/test/support/build.js',
  projects: [
    suite('main', ['e2e', 'unit'], { testPathIgnorePatterns: [LONG] }),
    suite('express-rest', ['e2e'], { testRegex: LONG }),
    ...['node', 'fastify'].flatMap(onAdapter),
    ...['slow', 'clients', 'cluster', 'browser', 'package', 'faults'].map((name) =>
      suite(name, [name]),
    ),
  ],
};
