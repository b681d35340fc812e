import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

const nest = { group: ['@nestjs/*', 'rxjs', '**/nest/*'], message: 'Keep Nest inside lib/nest.' };
const layers = (...names) => ({
  group: names.map((name) => `**/${name}/*`),
  message: 'Imports point one way: see docs/architecture.md.',
});
const forbid = (files, ...patterns) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

export default defineConfig(
  { ignores: ['dist', '.build', 'files'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['sample/public/**', 'test/browser/**'], languageOptions: { globals: globals.browser } },
  {
    files: ['lib/**/*.ts', 'sample/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { project: './tsconfig.json' } },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  forbid(['lib/{express,core}/**'], nest),
  forbid(['lib/{upload,exts,download}/**'], nest, layers('express', 'core')),
  forbid(
    ['lib/{rules,storage,common}/**'],
    nest,
    layers('express', 'core', 'upload', 'exts', 'download'),
  ),
  forbid(['lib/client/**'], { regex: '^(?!\\./)', message: 'The client imports nothing else.' }),
);
