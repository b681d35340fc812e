const SOURCES = { '^(\\.{1,2}/.*)\\.js$': '$1' };

const suite = (name, folders, settings) => ({
  displayName: name,
  testEnvironment: 'node',
  roots: folders.map((folder) => `<rootDir>/test/${folder}`),
  testRegex: '\\.spec\\.ts$',
  extensionsToTreatAsEsm: ['.ts'],
  moduleNameMapper: SOURCES,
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
const ADAPTER_SENSITIVE = '/(adapters|replies)\\.spec\\.ts$';
const WITHOUT_NEST = '/(express|serverless)\\.spec\\.ts$';

const settingsFor = (ADAPTER) => ({
  globals: { ADAPTER },
  // Fastify's middie requires an ESM-only version of this, which Jest cannot before Node 24.
  moduleNameMapper: { ...SOURCES, '^path-to-regexp$': '<rootDir>/node_modules/path-to-regexp' },
});

const onAdapter = (name) => [
  suite(name, ['e2e'], { ...settingsFor(name), testRegex: ADAPTER_SENSITIVE }),
  suite(`${name}-rest`, ['e2e'], {
    ...settingsFor(name),
    testPathIgnorePatterns: [ADAPTER_SENSITIVE, WITHOUT_NEST],
  }),
];

export default {
  testTimeout: 30_000,
  globalSetup: '<rootDir>/test/support/build.js',
  projects: [
    suite('main', ['e2e', 'unit']),
    ...['node', 'fastify'].flatMap(onAdapter),
    ...['slow', 'clients', 'cluster', 'browser', 'package', 'faults'].map((name) =>
      suite(name, [name]),
    ),
  ],
};
