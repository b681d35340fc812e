const suite = (name, folders) => ({
  displayName: name,
  testEnvironment: 'node',
  roots: folders.map((folder) => `<rootDir>/test/${folder}`),
  testRegex: '\\.spec\\.ts$',
  extensionsToTreatAsEsm: ['.ts'],
  moduleNameMapper: { '^(\\.{1,2}/.*)\\.js$': '$1' },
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
});

export default {
  testTimeout: 30_000,
  globalSetup: '<rootDir>/test/support/build.js',
  projects: [
    suite('main', ['e2e', 'unit']),
    ...['slow', 'clients', 'cluster', 'browser', 'package', 'faults'].map((name) =>
      suite(name, [name]),
    ),
  ],
};
