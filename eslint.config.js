import js from '@eslint/js';
import typescript from 'typescript-eslint';

/** Imports point down this list only. */
const rooms = ['bin', 'fs', 'journal', 'layout', 'native'];

const importRules = rooms.map((room, at) => {
  const above = [...rooms.slice(0, at), 'bench', 'test', 'scripts'];
  const regex = `^(\\.\\./)+(${above.join('|')})/`;
  const message = `${room}/ may import only from the folders after it in: ${rooms.join(' > ')}.`;
  const dynamicImport = `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002f')}/]`;
  return {
    files: [`${room}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': ['error', { selector: dynamicImport, message }],
    },
  };
});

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
  { files: ['**/*.js'], languageOptions: { globals: { console: 'readonly', process: 'readonly', URL: 'readonly' } } },
  ...importRules,
];
