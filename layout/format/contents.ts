// Keeps a disk that holds something from being overwritten unasked.
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import { floorToBlock, type Disk } from '../disk/disk.js';
import { holdsFiles, nameText, uuidText, type Label } from './label.js';
import { readLabel } from './label-regions.js';

/** Partition tables and the superblocks of filesystems, RAID and LVM all lie this near an end. */
const endBytes = 1 << 20;

async function endsAreBlank(disk: Disk, host: Host): Promise<boolean> {
  const size = floorToBlock(disk.sizeBytes);
  if (size === 0) return true;
  const end = host.allocate(Math.min(endBytes, size));
  const zeros = Buffer.alloc(end.length);
  for (const offset of [0, size - end.length]) {
    await disk.read(offset, end);
    if (!end.equals(zeros)) return false;
  }
  return true;
}

export async function refuseContents(
  disk: Disk,
  host: Host,
  isExpendable?: (label: Label, disk: Disk) => boolean,
): Promise<void> {
  const found = await readLabel(disk, host);
  if (found && !found.usurper && isExpendable?.(found.label, disk)) return;
  const pool = found?.label.pool;
  let contents = pool
    ? (found.usurper ?? `part of the dozefs pool ${nameText(pool) || uuidText(pool)}`)
    : await disk.signature?.();
  if (!contents && !(await endsAreBlank(disk, host))) contents = 'data';
  const hasFiles = found && !found.usurper && holdsFiles(found.label.link);
  if (contents)
    throw new Refusal(
      'disk-not-blank',
      [remedy.repeat('--force')],
      `${disk.path} already holds ${contents}${hasFiles ? ', whose files dozefs rescue can copy out' : ''}; --force erases it`,
    );
}
