// The commands that take files in a pool: dur and where.
import { stat } from 'node:fs/promises';
import { oDurXattr } from '../../fs/base/types.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { removeXattr, setXattr } from '../../native/addon.js';
import { ask } from '../control/client.js';
import { canonicalPath, mountUnder, type Mount } from '../mounts/mount-table.js';
import { complain, formatBytes, printable, table } from '../text/text.js';

/** One path that fails does not stop the others. Returns the exit code. */
async function forEachFile(
  paths: string[],
  act: (path: string, mount: Mount, ino: number) => Promise<void> | void,
): Promise<number> {
  let exitCode = 0;
  for (const path of paths) {
    try {
      const found = await stat(path).catch((error: NodeJS.ErrnoException) => {
        throw error.code === 'ENOENT' ? new DozeError('ENOENT', `${path} does not exist`) : error;
      });
      const mount = mountUnder(await canonicalPath(path));
      if (!mount) throw new DozeError('EINVAL', `${path} is not in a dozefs pool`);
      await act(path, mount, found.ino);
    } catch (error) {
      complain(messageOf(error));
      exitCode = 1;
    }
  }
  return exitCode;
}

export function dur(paths: string[], { off }: { off?: boolean }): Promise<number> {
  return forEachFile(paths, (path) => (off ? void removeXattr(path, oDurXattr) : setXattr(path, oDurXattr, '1')));
}

export function where(paths: string[]): Promise<number> {
  return forEachFile(paths, async (path, mount, ino) => {
    const placements = await ask(mount, { command: 'where', ino });
    const wakes = placements.some((placement) => placement.asleep);
    const verdict = wakes ? 'reading it may wake a disk' : 'reading it wakes no disk';
    const rows = placements.map(({ paths, bytes, asleep }) => [
      `  ${printable(paths.join(', ')) || '(missing)'}`,
      formatBytes(bytes),
      paths.length === 0 ? 'unreadable' : asleep ? 'asleep' : 'awake',
    ]);
    const lines = rows.length > 0 ? table(rows, [1]) : ['  no data on any disk'];
    console.log([`${printable(path)}: ${verdict}`, ...lines].join('\n'));
  });
}
