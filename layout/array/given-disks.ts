// Reads the labels of the disks that a mount is given, and refuses those that cannot be one pool's.
import { asFault, messageOf } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Drive } from '../disk/drive.js';
import { forbidsWriting } from '../format/features.js';
import { readLabel, type FoundLabel } from '../format/label-regions.js';
import { uuidText } from '../format/label.js';
import type { LayoutOptions } from '../format/options.js';
import { isCloned } from '../members/trust.js';

export type Found = FoundLabel & { readonly drive: Drive };

async function labelled(drive: Drive, options: LayoutOptions, host: Host): Promise<Found | undefined> {
  const { path, sizeBytes } = drive.disk;
  try {
    const found = await readLabel(drive.watched, host);
    if (!found)
      throw new Refusal(
        'not-a-member',
        [remedy.mount('degraded')],
        `${path} is not a dozefs disk: it has no label at either end`,
      );
    if (sizeBytes < found.label.link.geometry.diskBytes) {
      throw new Refusal(
        'disk-wrong-size',
        [remedy.mount('degraded')],
        `${path} is truncated: it has ${sizeBytes} bytes and had ${found.label.sizeBytes}`,
      );
    }
    if (found.usurper && !options.reclaim?.includes(path)) {
      const orWithout = options.degraded ? '' : '; -o degraded goes on without it';
      throw new Refusal(
        'disk-overwritten',
        [remedy.mount('degraded'), remedy.mount(`reclaim=${path}`)],
        `${path} was a dozefs disk, but now holds ${found.usurper} (-o reclaim=${path} overwrites that)${orWithout}`,
      );
    }
    return { ...found, drive };
  } catch (error) {
    if (!options.degraded || asFault(error).code === 'ENOTSUP') throw error;
    host.warn(`${messageOf(error)}; going on without it`);
    return undefined;
  }
}

function checkSamePool(found: Found[], options: LayoutOptions): void {
  const [first] = found;
  for (const { drive, label } of found) {
    const { path } = drive.disk;
    if (label.pool.uuid !== first.label.pool.uuid) {
      const pools = `${uuidText(label.pool)}, not ${uuidText(first.label.pool)}`;
      throw new Refusal(
        'not-a-member',
        [remedy.mountWithout(path)],
        `${path} belongs to another pool than ${first.drive.disk.path} (${pools})`,
      );
    }
    const same = found.find((other) => other.label.diskId === label.diskId)!;
    if (same.drive !== drive) {
      const older = label.stamp < same.label.stamp ? path : same.drive.disk.path;
      const advice = label.stamp === same.label.stamp ? '' : `; leave out ${older}, which is the older`;
      throw new Refusal(
        'disk-given-twice',
        [remedy.mountWithout(older)],
        `${path} is ${same.drive.disk.path} given twice, or a copy of it${advice}`,
      );
    }
    if (forbidsWriting(label.pool.features) && !options.readOnly) {
      throw new Refusal(
        'newer-format',
        [remedy.mount('ro')],
        `${path} uses features of a newer format; upgrade, or mount with -o ro`,
      );
    }
  }
}

export async function readLabels(drives: Drive[], options: LayoutOptions, host: Host): Promise<Found[]> {
  const results = await Promise.allSettled(drives.map((drive) => labelled(drive, options, host)));
  const all = results.flatMap((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value ?? [];
  });
  const labels = all.map(({ label }) => label);
  const found = all.filter(({ label }) => !isCloned(label, labels));
  for (const { drive } of all.filter((it) => !found.includes(it)))
    host.warn(`${drive.disk.path} has been replaced, and is left alone`);
  if (found.length === 0)
    throw new Refusal('head-missing', [remedy.reconnect], 'None of the disks has a readable dozefs label');
  checkSamePool(found, options);
  return found;
}
