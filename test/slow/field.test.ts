// Every path of the arithmetic, on emulated processors, so that none goes untested on the machine at hand.
import test from 'ava';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('../../..', import.meta.url));

for (const [machine, processor, paths] of [
  ['x86_64', 'max', 'avx2 ssse3 portable'],
  ['x86_64', 'core2duo', 'ssse3 portable'],
  ['x86_64', 'qemu64', 'portable'],
  ['aarch64', 'cortex-a53', 'neon portable'],
]) {
  test(`${machine} (${processor}) has ${paths}, and each agrees with the reference`, (t) => {
    const folder = mkdtempSync(join(tmpdir(), 'dozefs-field-'));
    t.teardown(() => rmSync(folder, { recursive: true }));
    const program = join(folder, 'check');
    const sources = ['native/field.c', 'test/native/field-check.c'];
    execFileSync(`${machine}-linux-gnu-gcc`, ['-O2', '-Wall', '-Werror', '-static', '-o', program, ...sources], {
      cwd: root,
    });
    const printed = execFileSync(`qemu-${machine}`, ['-cpu', processor, program], { encoding: 'utf8', stdio: 'pipe' });
    t.is(printed.trim().replaceAll('\n', ' '), `${paths} chosen`);
  });
}
