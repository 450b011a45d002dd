// Stops the drives under a block device with `hdparm -y` or, where ATA commands do not get through, `sg_start`.
// `hdparm -C` wakes some drives and `-Y` needs a reset, so neither is used.
import { DozeError, messageOf } from '../base/errors.js';
import type { Disk } from '../disk/disk.js';
import type { PowerOptions } from '../format/options.js';
import { BlockDevices, nodeOf } from './block-devices.js';
import { runProgram } from './system-program.js';

export interface HdparmSettings {
  devices?: BlockDevices;
  sgStart?: string;
  limitMs?: number;
}

/** A drive empties its cache and parks before it answers. */
const defaultLimitMs = 30_000;
/** NO SENSE, and RECOVERED ERROR, under which working USB bridges return the drive's registers. */
const highestGoodSenseKey = 1;
const firstDescriptorFormat = 0x72;

/** hdparm exits 0 whatever the sense data says, and only prints it. */
function senseKeyIn(stderr: string): number {
  const printed = /sense data, sb\[\]:((?: +[0-9a-f]{2})+)/.exec(stderr)?.[1] ?? '';
  const [format = 0, second = 0, third = 0] = printed
    .trim()
    .split(/ +/)
    .map((byte) => parseInt(byte, 16));
  return ((format & 0x7f) >= firstDescriptorFormat ? second : third) & 0xf;
}

/** Returns what it printed on stderr. `remedy` is for a program that is missing. */
async function run(program: string, args: string[], limitMs: number, remedy: string): Promise<string> {
  const line = [program, ...args].join(' ');
  const outcome = await runProgram(program, args, limitMs);
  if (outcome.ended === 'timeout')
    throw new DozeError('ETIMEDOUT', `${line} gave no answer within ${limitMs / 1000} s`);
  if (outcome.ended === 'unstarted') {
    if (outcome.code !== 'ENOENT') throw new DozeError('EACCES', `${program} cannot be run (${outcome.code})`);
    throw new DozeError('ENOENT', `${program} was not found; ${remedy}`);
  }
  if (outcome.status === 0) return outcome.stderr;
  const complaints = outcome.stderr.split('\n').filter((it) => it.trim() !== '' && !it.startsWith('SG_IO:'));
  const cause = complaints.at(-1)?.trim() ?? `exit status ${outcome.status ?? 'unknown'}`;
  if (/Permission denied|Operation not permitted/.test(cause)) {
    throw new DozeError('EACCES', `${program} is not allowed to stop ${args.at(-1)}; mount as root, or use -o idle=0`);
  }
  throw new DozeError('EIO', `${line} failed: ${cause}`);
}

export function hdparmPower(
  program: string,
  { devices = new BlockDevices(), sgStart = 'sg_start', limitMs = defaultLimitMs }: HdparmSettings = {},
): Required<Pick<PowerOptions, 'standby' | 'ioCount'>> {
  /** A device that has vanished lies on nothing. */
  function placeOf(disk: Disk): { name?: string; drives: string[] } {
    try {
      const name = devices.nameOf(disk.path);
      return { name, drives: disk.kind === 'device' ? devices.drivesUnder(name) : [] };
    } catch {
      return { drives: [] };
    }
  }

  async function stop(drive: string): Promise<void> {
    const node = nodeOf(drive);
    const rejection = await run(program, ['-y', node], limitMs, 'install hdparm, or name it with -o hdparm=PATH').then(
      (stderr) =>
        senseKeyIn(stderr) > highestGoodSenseKey && `${node} rejected ${program} -y (sense key ${senseKeyIn(stderr)})`,
      // A bridge may also end the command with an error.
      (error: DozeError) => (error.code === 'EIO' ? error.message : Promise.reject(error)),
    );
    if (!rejection) return;
    // Closing a device that was open for writing makes udev read it.
    const send = (how: string): Promise<string> =>
      run(sgStart, ['--readonly', how, node], limitMs, 'install sg3-utils');
    try {
      // A drive leaves the standby condition by itself. One that is stopped gives errors until it is started.
      await send('--pc=3').catch((error: unknown) =>
        devices.restartsWhenStopped(drive) ? send('--stop') : Promise.reject(error as Error),
      );
    } catch (error) {
      throw new DozeError('EIO', `${rejection}, and ${messageOf(error)}`);
    }
  }

  const places = new WeakMap<Disk, string[]>();
  return {
    async standby(disk, awake, all) {
      const drives = devices.drivesUnder(devices.nameOf(disk.path));
      for (const other of awake) {
        const shared = other === disk ? undefined : placeOf(other).drives.find((drive) => drives.includes(drive));
        if (shared)
          throw new DozeError('EBUSY', `${disk.path} shares ${nodeOf(shared)} with ${other.path}, which is awake`);
      }
      const ours = all.flatMap((it) => placeOf(it).name ?? []);
      for (const drive of drives) {
        const user = devices.otherUserOf(drive, ours);
        if (user)
          throw new DozeError('EBUSY', `${disk.path} shares ${nodeOf(drive)} with ${nodeOf(user)}, which is in use`);
      }
      for (const drive of drives) await stop(drive);
    },
    ioCount(disk) {
      if (!places.has(disk)) places.set(disk, placeOf(disk).drives);
      return places.get(disk)!.reduce((sum, drive) => sum + devices.ioCountOf(drive), 0);
    },
  };
}
