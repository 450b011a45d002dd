// `dozefs volume`.
import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { rootId } from '../../journal/api/keys.js';
import { DozeError } from '../../layout/base/errors.js';
import { ask } from '../control/client.js';
import { ownUid } from '../control/folder.js';
import { findMount } from '../mounts/mount-table.js';
import { table } from '../text/columns.js';
import { pathOfBytes, rawOperands } from '../text/raw-arguments.js';
import { counted, textOfName, jsonText, printable, formatBytes } from '../text/text.js';
import { snapshotsOf, keepText } from './snapshots.js';
import { operandOf, askAbout, confirm } from './volume-operand.js';

export async function create(operands: string[]): Promise<void> {
  const place = operandOf(rawOperands(operands)[0], true);
  const { ino, entry, name } = place;
  if (entry === undefined)
    throw new DozeError('EEXIST', `${name} exists; a volume begins empty, so move its files in afterwards`);
  await askAbout(place, {
    command: 'volume-create',
    ino,
    entry,
    uid: ownUid(),
    gid: process.getgid!(),
    umask: process.umask(),
  });
}

export async function remove(operands: string[], { yes }: { yes?: boolean }): Promise<void> {
  const [raw] = rawOperands(operands);
  const volume = operandOf(raw);
  // The shell completes such a name with a slash.
  if (lstatSync(pathOfBytes(raw.replace(/(?<=.)\/+$/, ''))).isSymbolicLink())
    throw new DozeError('ENOTDIR', `${volume.name} is a symbolic link; name the volume itself`);
  const count = volume.ino === rootId ? 0 : (await snapshotsOf(volume)).length;
  if (count > 0) await confirm(`this deletes ${volume.name} and its ${counted(count, 'snapshot')}`, yes);
  await askAbout(volume, { command: 'volume-delete', ino: volume.ino, dropsSnapshots: count > 0 });
}

export async function list(mountpoint: string, { json }: { json?: boolean }): Promise<void> {
  const mount = await findMount(mountpoint);
  const all = (await ask(mount, { command: 'volume-list' })).map((it) => ({
    path: join(mount.mountpoint, textOfName(it.path.slice(1))),
    snapshots: it.snapshots,
    heldBytes: it.heldBytes,
    keep: it.keep,
    quotaBytes: it.limitBytes,
    receiving: it.isReceiving,
  }));
  if (json) return console.log(jsonText(all));
  const rows = all.map((it) => [
    printable(it.path),
    String(it.snapshots),
    formatBytes(it.heldBytes),
    it.quotaBytes === null ? 'none' : formatBytes(it.quotaBytes),
    keepText(it.keep),
    it.receiving ? 'partly received' : '',
  ]);
  console.log(table([['VOLUME', 'SNAPSHOTS', 'THEY HOLD', 'QUOTA', 'KEEP', ''], ...rows], [1, 2, 3]).join('\n'));
}
