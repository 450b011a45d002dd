// `dozefs mkfs`.
import { formatPool } from '../../journal/mkfs.js';
import { prepareDisks } from '../../layout/system/disk-paths.js';
import { identify } from '../../layout/format/label-regions.js';
import { systemHost } from '../../layout/system/system-host.js';
import { complain, counted, formatBytes, say } from '../text/text.js';

export interface MkfsFlags {
  size?: number;
  force?: boolean;
  mirror?: boolean;
  stripe?: number;
  label?: string;
  logSize?: number;
  groupSize?: number;
}

export async function mkfs(paths: string[], flags: MkfsFlags): Promise<void> {
  const { size, force, mirror, stripe, label, logSize, groupSize } = flags;
  const host = systemHost(complain);
  await prepareDisks(paths, { sizeBytes: size, force }, async (disks) => {
    await formatPool(disks, { mirror, stripe, label, logBytes: logSize, groupBytes: groupSize }, host);
    const pool = await identify(disks[0], host);
    const raw = formatBytes(disks.reduce((sum, disk) => sum + disk.sizeBytes, 0));
    const shape = `${mirror ? ', mirrored' : ''}${stripe && stripe > 1 ? `, in stripes of ${stripe}` : ''}`;
    say(`Made a pool of ${counted(disks.length, 'disk')} (${raw}${shape}): UUID=${pool?.uuid}`);
  });
}
