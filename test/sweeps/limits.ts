// The limits of the product that the oracle knows. Each is counted when it is used.
import { learnLayout, type Layout, type Place } from './layout.js';
import type { Ledger } from './ledger.js';
import type { Machine } from './machine.js';
import { hasSource, lostFrom, type Disks } from './oracle.js';
import type { Image } from './shapes.js';

export const limits = {
  stripedHead: "a start from the spare index gives up the head's whole stripe",
  logged: 'what was logged since the last checkpoint has no distant copy',
  reclaim: 'garbage over a label region needs reclaim=',
  buried: 'what is written to a stuck place is found bad only when it is read',
  besideGivenUp: 'a copy of sums is not rewritten if the rest of its sector is unreadable data that was given up',
};

export const limitsUsed = new Map<keyof typeof limits, number>();

export function useLimit(limit: keyof typeof limits): void {
  limitsUsed.set(limit, (limitsUsed.get(limit) ?? 0) + 1);
}

/** A write is not read back, so new files may land on a stuck place. Returns whether any of these has no source. */
export async function excuseBuried(ledger: Ledger, machine: Machine, written: Map<string, Buffer>): Promise<boolean> {
  const { journal, files } = machine.pool;
  const layout = await machine.run(() => learnLayout(journal, files, written));
  const { living } = machine;
  if ([...layout.chunks.values()].flat().every((chunk) => hasSource(chunk, living))) return false;
  useLimit('buried');
  ledger.excuse(lostFrom(layout, living));
  return true;
}

/** A start from the spare index gives up the head's whole link, also the disks of its stripe that still work. */
export function excuseStripedHead(ledger: Ledger, layout: Layout, disks: Disks, head: readonly string[]): void {
  useLimit('stripedHead');
  ledger.excuse(lostFrom(layout, new Map([...disks].filter(([path]) => !head.includes(path)))));
}

/**
 * What was logged since the last checkpoint has its two copies side by side. A patch over the only disk that holds
 * it costs that record and the later ones. If the patch is silent, it passes for the end of the log.
 */
export function excuseLoggedUnder(ledger: Ledger, { late }: Image, patch: Place, bytes: number, isSilent: boolean) {
  const isUnder = ({ path, offset }: Place) =>
    path === patch.path && offset >= patch.offset && offset < patch.offset + bytes;
  const first = late.findIndex(({ blocks }) => blocks.some(isUnder));
  if (first < 0) return;
  useLimit('logged');
  for (const { name } of late.slice(first)) ledger.mayVanish(name, isSilent ? 'unasked' : 'by accept_loss');
}

/** The other copy must be good, and stays the only one until the data moves. */
export function excuseSumsBesideGivenUp({ chunks }: Layout, disks: Disks): void {
  for (const [path, all] of chunks) {
    const rest = path.startsWith('.snapshots/') && !all[0] ? all.filter(Boolean) : [];
    if (rest.length === 0 || !rest.every((chunk) => hasSource(chunk, disks))) continue;
    useLimit('besideGivenUp');
    for (const chunk of rest) Object.assign(chunk, { sums: chunk.sums.slice(1) });
  }
}
