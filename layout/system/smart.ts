// Asks a drive for its own verdict, through smartctl.
import type { Disk, SmartReport } from '../disk/disk.js';
import { BlockDevices, nodeOf } from './block-devices.js';
import { runProgram } from './system-program.js';

const limitMs = 60_000;
const pendingSectorsId = 197;
/** Some drives keep other counts in the attribute's higher bytes. */
const countLimit = 2 ** 32;

interface Output {
  smart_status?: { passed?: unknown };
  ata_smart_attributes?: { table?: { id?: unknown; raw?: { value?: unknown } }[] };
  scsi_pending_defects?: { count?: unknown };
}

/** Undefined if it holds no verdict: the drive sleeps, or its bridge does not pass the question on. */
export function parseSmart(json: string): SmartReport | undefined {
  try {
    const { smart_status: status, ata_smart_attributes: ata, scsi_pending_defects: scsi } = JSON.parse(json) as Output;
    const pending = ata?.table?.find(({ id }) => id === pendingSectorsId)?.raw?.value ?? scsi?.count;
    if (typeof status?.passed !== 'boolean') return undefined;
    return { passed: status.passed, pendingSectors: typeof pending === 'number' ? pending % countLimit : null };
  } catch {
    return undefined;
  }
}

export async function askSmart(
  { path, nameplate }: Disk,
  devices = new BlockDevices(),
): Promise<SmartReport | undefined> {
  // What has none is no single drive.
  if (!nameplate) return undefined;
  const [drive] = devices.drivesUnder(devices.nameOf(path));
  const outcome = await runProgram(
    'smartctl',
    ['--json=c', '--nocheck=standby', '--health', '--attributes', '--log=defects', nodeOf(drive)],
    limitMs,
  );
  // Its exit status is a set of findings.
  return outcome.ended === 'exit' ? parseSmart(outcome.stdout) : undefined;
}
