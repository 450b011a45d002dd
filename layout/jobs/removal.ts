// Why a `disk remove` is refused before it begins.
import type { Force } from '../array/tenant.js';
import { Refusal, remedy } from '../base/problem.js';
import { pathOf } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { unfinishedIn } from './replacement.js';

/** `working` are the disks that worked when the command was given. */
export function refuseDropouts({ members }: Chain, working: string[]): void {
  const dropout = members.find((it) => it.state !== 'current' && working.includes(pathOf(it)));
  if (!dropout) return;
  const what = `${pathOf(dropout)} has failed since the command was given, and would be removed too`;
  throw new Refusal('disk-needed', [remedy.reconnect, remedy.repeat()], `${what}. Check it, and see dozefs status`);
}

export function refuseUnfinished(chain: Chain, leaving: Link[], force: Force): void {
  // Its successor may not have been read back yet.
  const isNeeded = (link: Link): boolean => !force && link.whole && chain.heirOf(link)?.whole === true;
  if (!leaving.some((link) => link.columns.some(unfinishedIn) || isNeeded(link))) return;
  const what = 'That disk is part of a replacement that is unfinished; dozefs status says how to end or abandon that';
  throw new Refusal('replacement-unfinished', [], what);
}

export async function refuseNeededParity(chain: Chain, leaving: Link[]): Promise<void> {
  if (!leaving.some(({ role, whole }) => role === 'parity' && whole)) return;
  const staying = chain.dataLinks.filter((link) => !leaving.includes(link));
  const flawed = staying.find((link) => link.areas.flawedInUse.length > 0);
  if (flawed) {
    const what = `${flawed.name} has data on bad sectors, which may need that parity disk. dozefs scrub moves the data; --force goes on even so`;
    throw new Refusal('disk-flawed', [remedy.scrub, remedy.repeat('--force')], what);
  }
  // One that sleeps may have died unseen.
  for (const { name, columns } of staying.filter(({ readsDirectly }) => readsDirectly)) {
    for (const column of columns) {
      if (await column.answers()) continue;
      const what = `${name} does not answer, and may need that parity disk. Check it, or replace it first; --force goes on even so`;
      throw new Refusal(
        'disk-silent',
        [remedy.reconnect, remedy.replace({ old: name }), remedy.repeat('--force')],
        what,
      );
    }
  }
}

/** With a disk lost, `LinkChanges.remove` decides. */
export function takesLastParity(chain: Chain, leaving: Link[]): boolean {
  const stays = (number: number): boolean => !leaving.some((link) => link.number === number);
  return (
    !chain.lacksDataDisk && chain.parity.completeRows().length > 0 && chain.parity.completeRows(stays).length === 0
  );
}
