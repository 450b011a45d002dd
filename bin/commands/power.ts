// `dozefs wakes` and `dozefs sleep`.

import { ask } from '../control/client.js';
import { WakeRecord } from '../control/messages.js';
import { findMount } from '../mounts/mount-table.js';
import { table } from '../text/columns.js';
import { printable, jsonText, complain, say, counted } from '../text/text.js';

const causes: Record<WakeRecord['cause'], string> = {
  read: 'a read',
  lookup: 'looking up names',
  write: 'a write',
  landing: 'emptying the SSD',
  pin: 'fetching a pinned file',
  spare: 'the spare index',
  cleaning: 'cleaning',
  job: 'a job',
  fault: 'a disk that dropped out',
  'other-program': 'a program outside dozefs',
};

function localTimeOf(time: string): string {
  const date = new Date(time);
  return new Date(date.getTime() - 60_000 * date.getTimezoneOffset()).toISOString().replace(/T(.{8}).*/, ' $1');
}

export function wakesText(records: WakeRecord[]): string {
  if (records.length === 0) return 'No disk has spun up since the pool was mounted.';
  const rows = records.map(({ time, disk, cause, detail, pid, process, path }) =>
    [
      localTimeOf(time),
      disk,
      causes[cause] + (detail ? `: ${detail}` : ''),
      process ? `${process} (${pid})` : '',
      path ?? '',
    ].map(printable),
  );
  return table([['TIME', 'DISK', 'CAUSE', 'PROCESS', 'FILE'], ...rows], []).join('\n');
}

export async function wakes(mountpoint: string, { json }: { json?: boolean }): Promise<void> {
  const records = await ask(await findMount(mountpoint), { command: 'wakes' });
  console.log(json ? jsonText(records) : wakesText(records));
}

export async function sleep(mountpoint: string): Promise<number> {
  const mount = await findMount(mountpoint);
  await ask(mount, { command: 'sleep' });
  const { disks } = await ask(mount, { command: 'status' });
  const turning = disks.filter(
    ({ role, state }) => role !== 'landing' && role !== 'meta' && (state === 'ok' || state === 'stale'),
  );
  const awake = turning.filter(({ power }) => power === 'active');
  for (const { path, powerError } of awake) complain(`${path} stays awake: ${powerError ?? 'it is in use'}`);
  say(`${turning.length - awake.length} of ${counted(turning.length, 'disk')} asleep.`);
  return awake.length > 0 ? 1 : 0;
}
