// The code of a release, built from the history.
import test from 'ava';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { mountTest, projectRoot, run, tryRun } from './mount.js';

/** Built before the file's tests. `releaseTest` skips them in a clone without that commit. */
export function releaseAt(commit) {
  const hasHistory = spawnSync('git', ['cat-file', '-e', commit], { cwd: projectRoot }).status === 0;
  const folder = mkdtempSync(join(tmpdir(), 'dozefs-release-'));
  test.before(`build ${commit}`, async () => {
    if (!hasHistory) return;
    await run('sh', ['-c', `git archive ${commit} | tar -x -C "$0"`, folder], { cwd: projectRoot });
    symlinkSync(join(projectRoot, 'node_modules'), join(folder, 'node_modules'));
    await run(process.execPath, ['scripts/setup.js', 'addon', 'compile'], { cwd: folder, limitSeconds: 300 });
  });
  test.after.always(`remove ${commit}`, () => rmSync(folder, { recursive: true }));
  return {
    folder,
    releaseTest: hasHistory ? mountTest : test.serial.skip,
    oldDozefs: (...args) => tryRun(process.execPath, [join(folder, 'dist/bin/dozefs.js'), ...args]),
  };
}
