// `npm run plant -- [WORD]` plants each fault that has WORD in its name in a copy of the build, and fails if one goes unnoticed.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import type { Fault } from './fault.js';
import { faults } from './faults.js';

const project = fileURLToPath(new URL('../../..', import.meta.url));
const limitMs = 300_000;
/** Compiled by themselves, these load the module with the fault. */
const bundledPrograms = ['bin/dozefs.ts', 'bin/mount.dozefs.ts', 'bin/daemon/main.ts'];

function compile(source: string): string {
  const compilerOptions = { module: ts.ModuleKind.ES2022, target: ts.ScriptTarget.ES2022 };
  return ts.transpileModule(source, { compilerOptions }).outputText;
}

/** The first line of the failure, or undefined if there was none in time. */
function failureOf({ file, right, wrong, caughtBy }: Fault): string | undefined {
  const copy = mkdtempSync(join(tmpdir(), 'dozefs-planted-'));
  try {
    for (const name of ['dist', 'package.json', 'ava.config.js'])
      cpSync(join(project, name), join(copy, name), { recursive: true });
    for (const name of ['build', 'node_modules', 'test']) symlinkSync(join(project, name), join(copy, name));
    for (const path of [...bundledPrograms, file]) {
      const source = readFileSync(join(project, path), 'utf8');
      const planted = path === file ? source.replace(right, wrong) : source;
      writeFileSync(join(copy, 'dist', path.replace(/ts$/, 'js')), compile(planted));
    }
    const command = caughtBy.startsWith('--')
      ? ['dist/test/simulator/main.js', '--crashes', '1000000', ...caughtBy.split(' ')]
      : ['node_modules/ava/entrypoints/cli.mjs', '--fail-fast', `dist/test/${caughtBy}.js`];
    const { stdout, stderr } = spawnSync(process.execPath, command, { cwd: copy, timeout: limitMs, encoding: 'utf8' });
    // A copy that does not even load has caught nothing, so a test or a seed must be named.
    return `${stdout}${stderr}`.match(/✘ \[fail\]: .*|seed \d+ failed .*/)?.[0];
  } finally {
    rmSync(copy, { recursive: true });
  }
}

const chosen = faults.filter(({ name }) => name.includes(process.argv[2] ?? ''));
let caught = 0;
for (const fault of chosen) {
  const startMs = performance.now();
  const failure = failureOf(fault);
  const seconds = Math.round((performance.now() - startMs) / 1000);
  if (failure) caught++;
  console.log(
    `${failure ? 'caught' : 'MISSED'}  ${fault.name}\n        ${fault.caughtBy}, ${seconds} s: ${failure?.slice(0, 120) ?? 'it passes'}`,
  );
}
console.log(`${caught} of ${chosen.length} faults were caught`);
if (caught < chosen.length || caught === 0) process.exitCode = 1;
