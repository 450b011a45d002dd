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
