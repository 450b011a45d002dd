// The limits of the product that the oracle knows. Each is stated in docs/guarantees.md, and counted when it is used.
import type { Ledger } from './ledger.js';
import { lostFrom, type Disks } from './oracle.js';
import type { Layout, Place } from './layout.js';
import type { Image } from './shapes.js';

/** How often each limit has excused something. */
export const limitsUsed = new Map<string, number>();

export function useLimit(name: string): void {
  limitsUsed.set(name, (limitsUsed.get(name) ?? 0) + 1);
}

/** A start from the spare index gives up the head's whole link, also the disks of its stripe that still work. */
export function excuseStripedHead(ledger: Ledger, layout: Layout, disks: Disks, head: readonly string[]): void {
  useLimit('a striped head is lost whole');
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
  useLimit('a patch over the records since the last checkpoint');
  for (const { name } of late.slice(first)) ledger.mayVanish(name, isSilent ? 'unasked' : 'by accept_loss');
}
