import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { ExecutionContext } from 'ava';

/** A directory that goes when the test ends. */
export function scratchFolder(t: ExecutionContext): string {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'dozefs-')));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
