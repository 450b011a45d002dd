// Follows a remedy of a refused mount, and says what the mishap may cost from then on.
import assert from 'node:assert/strict';
import type { JournalOptions } from '../../journal/api/options.js';
import type { Remedy } from '../../layout/base/problem.js';
import type { Mishap } from './mishap.js';

const reclaim = 'reclaim=';

function optionOf(typed: string): Partial<JournalOptions> {
  if (typed.startsWith(reclaim)) return { reclaim: [typed.slice(reclaim.length)] };
  const option = { degraded: { degraded: true }, accept_loss: { acceptLoss: true }, ro: { readOnly: true } }[typed];
  assert(option, `${typed} is a mount option`);
  return option;
}

const reclaims = ({ options = [] }: Remedy): boolean => options.some((typed) => typed.startsWith(reclaim));

export function canFollow({ originals, costIfAccepted }: Mishap, remedy: Remedy): boolean {
  if (remedy.action === 'reconnect') return originals !== undefined;
  return remedy.action === 'mount' && (costIfAccepted !== undefined || reclaims(remedy));
}

export function afterRemedy(refused: Mishap, remedy: Remedy): Mishap {
  const mishap = { ...refused, name: `${refused.name}, then ${JSON.stringify(remedy)}`, wasRefused: true };
  if (remedy.action === 'reconnect') {
    // A refused mount has harmed nothing, so with its own disks the pool is whole.
    const others = mishap.disks.filter(({ path }) => !mishap.originals.some((disk) => disk.path === path));
    const { name, victims, wasRefused } = mishap;
    return { name, victims, wasRefused, disks: [...others, ...mishap.originals] };
  }
  // A degraded mount that is also read-only takes whatever is left, which is not what the remedy says.
  const options = Object.assign({ ...mishap.options, readOnly: false }, ...remedy.options.map(optionOf));
  const disks = mishap.disks.filter(({ path }) => path !== remedy.disk);
  if (reclaims(remedy)) return { ...mishap, disks, options, bystander: undefined, refusals: [], spoils: true };
  const usesOldDisk = options.acceptLoss && mishap.oldDisk !== undefined && mishap.oldDisk !== remedy.disk;
  return {
    ...mishap,
    disks,
    options,
    cost: { ...mishap.costIfAccepted, usesOldDisk },
    bystander: usesOldDisk ? undefined : mishap.bystander,
  };
}
