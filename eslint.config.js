import js from '@eslint/js';
import typescript from 'typescript-eslint';

const rooms = ['bin', 'fs', 'journal', 'layout', 'native'];

export default [
  { ignores: ['build/', 'dist/', 'pool/'] },
  js.configs.recommended,
  ...typescript.configs.recommended,
  {
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/no-explicit-any': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    // A dropped promise is a write whose failure nobody hears of.
    files: rooms.map((room) => `${room}/**/*.ts`),
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: { '@typescript-eslint/no-floating-promises': 'error' },
  },
  {
    // How a link comes by its bytes is the business of layout/. The journal asks only what a link can do.
    files: ['journal/**/*.ts'],
    ignores: ['journal/status.ts', 'journal/problems.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'Identifier[name=/^(isStoodIn|isSilent|guard|parityLinks?|parityStandsIn|waitsForDisk)$/]',
          message: 'Ask layout/ what the link can do instead.',
        },
        { selector: 'Literal[value=/^(parity|silent)$/]:not(TSLiteralType > *)', message: 'Leave that to layout/.' },
      ],
    },
  },
  { files: ['**/*.js'], languageOptions: { globals: { console: 'readonly', process: 'readonly', URL: 'readonly' } } },
];
