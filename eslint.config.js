import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Each folder may import only those after it: see docs/architecture.md.
const LAYERS =
  'swagger testing nest express core tus exts form resumable saved files multipart download http rules quota storage state common'.split(
    ' ',
  );
const KNOW_EXPRESS = ['swagger', 'testing', 'nest', 'express', 'http'];
// Neighbours that must not import each other, although their order would allow it.
const APART = { nest: ['express'], tus: ['exts'] };

const forbid = (files, ...patterns) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

function layerRule(layer, index) {
  const above = ['client', ...LAYERS.slice(0, index), ...(APART[layer] ?? [])].join('|');
  const packages = [
    ...(['swagger', 'nest'].includes(layer) ? [] : ['@nestjs/.*', 'rxjs']),
    ...(KNOW_EXPRESS.includes(layer) ? [] : ['express']),
    ...(layer === 'multipart' ? [] : ['multer']),
    'fastify',
  ];
  return forbid(
    [`lib/${layer}/**`],
    {
      regex: `^(\\.\\./)+(${above})/`,
      message: 'Imports point one way: see docs/architecture.md.',
    },
    { regex: `^(${packages.join('|')})$`, message: 'This package does not belong in this folder.' },
  );
}

export default defineConfig(
  { ignores: ['dist', '.build', 'files'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['sample/public/**', 'test/sample/**', 'test/client/**', 'test/*/*-page.*'],
    languageOptions: { globals: globals.browser },
  },
  {
    files: ['lib/**/*.ts', 'sample/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { project: './tsconfig.json' } },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  LAYERS.map(layerRule),
  forbid(['lib/client/**'], { regex: '^(?!\\./)', message: 'The client imports nothing else.' }),
);
