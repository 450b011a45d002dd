// `dozefs mkfs`.
import { formatPool, type Layout } from '../../journal/mkfs.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import type { Disk } from '../../layout/disk/disk.js';
import { identify } from '../../layout/format/label-regions.js';
import { prepareDisks } from '../../layout/system/disk-paths.js';
import { systemHost } from '../../layout/system/system-host.js';
import { complain, counted, formatBytes, loneLandingText, say } from '../text/text.js';
import { newSecret } from './secrets.js';

export interface MkfsFlags {
  size?: number;
  force?: boolean;
  mirror?: boolean;
  stripe?: number;
  meta?: string;
  parity?: string[];
  landing?: string[];
  label?: string;
  logSize?: number;
  groupSize?: number;
  dryRun?: boolean;
  encrypt?: boolean;
  keyFile?: string;
}

/** Less than this share of a disk is lost to rounding anyway. */
const notableShare = 0.02;

/** The disks that the flags name. */
export function helperPathsOf({ meta, parity = [], landing = [] }: MkfsFlags): string[] {
  for (const [flag, paths] of Object.entries({ parity, landing }))
    if (paths.length > 2) throw new DozeError('EINVAL', `--${flag} is given once or twice`);
  return [...(meta ? [meta] : []), ...parity, ...landing];
}

/** `all` has those too. */
export function formatAs(all: Disk[], flags: MkfsFlags, host: Host, key?: Buffer): Promise<Layout> {
  const { mirror, stripe, label, logSize, groupSize, meta, parity = [], landing = [] } = flags;
  const named = (path?: string): Disk | undefined => all.find((disk) => disk.path === path);
  const disks = all.filter(({ path }) => !helperPathsOf(flags).includes(path));
  const options = { mirror, stripe, label, logBytes: logSize, groupBytes: groupSize, key };
  return formatPool(disks, options, host, {
    meta: named(meta),
    parity: named(parity.at(0)),
    secondParity: named(parity.at(1)),
    landing: named(landing.at(0)),
    secondLanding: named(landing.at(1)),
  });
}

export async function mkfs(paths: string[], flags: MkfsFlags): Promise<void> {
  const { size, force, mirror, stripe, parity = [], landing = [], encrypt, keyFile } = flags;
  const host = systemHost(complain);
  if (keyFile !== undefined && !encrypt) throw new DozeError('EINVAL', '--key-file needs --encrypt beside it');
  const key = encrypt ? await newSecret(keyFile) : undefined;
  await prepareDisks([...paths, ...helperPathsOf(flags)], { sizeBytes: size, force }, async (all) => {
    const disks = all.slice(0, paths.length);
    const { usableBytes, unused } = await formatAs(all, flags, host, key);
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
    if (key)
      say(
        `It is encrypted. If you lose the ${keyFile ? 'key file' : 'passphrase'}, you lose the pool; dozefs key add gives it a second key.`,
      );
    if (landing.length === 1) complain(loneLandingText(landing[0]));
  });
}
