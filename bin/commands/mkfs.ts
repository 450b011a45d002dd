// `dozefs mkfs`.
import { formatPool } from '../../journal/mkfs.js';
import { DozeError } from '../../layout/base/errors.js';
import { identify } from '../../layout/format/label-regions.js';
import { maxParityDisks } from '../../layout/members/margin.js';
import { prepareDisks } from '../../layout/system/disk-paths.js';
import { systemHost } from '../../layout/system/system-host.js';
import { complain, counted, formatBytes, say } from '../text/text.js';

export interface MkfsFlags {
  size?: number;
  force?: boolean;
  mirror?: boolean;
  stripe?: number;
  meta?: string;
  parity?: string[];
  label?: string;
  logSize?: number;
  groupSize?: number;
}

/** Less than this share of a disk is lost to rounding anyway. */
const notableShare = 0.02;

export async function mkfs(paths: string[], flags: MkfsFlags): Promise<void> {
  const { size, force, mirror, stripe, label, logSize, groupSize, meta, parity = [] } = flags;
  if (parity.length > maxParityDisks) throw new DozeError('EINVAL', '--parity is given once or twice');
  const host = systemHost(complain);
  await prepareDisks(
    [...paths, ...[meta, ...parity].filter((path) => path !== undefined)],
    { sizeBytes: size, force },
    async (all) => {
      const disks = all.slice(0, paths.length);
      const named = (path?: string) => all.find((disk) => disk.path === path);
      const options = { mirror, stripe, label, logBytes: logSize, groupBytes: groupSize };
      const { usableBytes, unused } = await formatPool(disks, options, host, {
        meta: named(meta),
        parity: named(parity.at(0)),
        secondParity: named(parity.at(1)),
      });
      for (const { path, bytes } of unused) {
        if (bytes < notableShare * disks.find((disk) => disk.path === path)!.sizeBytes) continue;
        complain(
          `${formatBytes(bytes)} of ${path} stay unused, as a disk in its link is smaller; put like sizes side by side`,
        );
      }
      const pool = await identify(disks[0], host);
      const shape = `${mirror ? ', mirrored' : ['', ', with parity', ', with two parity disks'][parity.length]}${stripe && stripe > 1 ? `, in stripes of ${stripe}` : ''}`;
      say(
        `Made a pool of ${counted(all.length, 'disk')} (${formatBytes(usableBytes)} usable${shape}): UUID=${pool?.uuid}`,
      );
    },
  );
}
