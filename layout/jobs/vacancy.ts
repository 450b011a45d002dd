// Which lost disk a new one is meant for, when the user does not say. It goes by size.
import type { Post } from '../array/posts.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { maxFlashCacheBytes } from '../format/geometry.js';
import { holdsFiles } from '../format/label.js';
import type { Member } from '../members/roster.js';
import { hasFailed } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';

export type Vacancy = Omit<Post, 'member'> & { readonly member?: Member };

export const nothingToCopy = (): Refusal =>
  new Refusal(
    'nothing-to-copy',
    [remedy.reconnect, remedy.removeMissing],
    'That disk has no partner to copy from. Add the new one with dozefs disk add, then run dozefs disk remove MOUNTPOINT missing',
  );

export const landingIsLost = (): Refusal =>
  new Refusal(
    'nothing-to-copy',
    [remedy.reconnect, remedy.removeMissing],
    'The landing device is lost. Run dozefs disk remove MOUNTPOINT missing, and then dozefs disk add --landing MOUNTPOINT NEW',
  );

export const isReplacingAlready = (disk: string): Refusal =>
  new Refusal(
    'replacement-unfinished',
    [remedy.replace({ disk })],
    `${disk} is replacing the lost disk already; to finish that, run dozefs disk replace MOUNTPOINT ${disk}`,
  );

export const canBeRead = (column: Column): boolean => column.sources.length > 0 || column.isStoodIn;

const vacanciesOf = (chain: Chain): Vacancy[] =>
  chain.links
    .filter((link) => !chain.heirOf(link)?.whole)
    .flatMap((link) =>
      link.columns
        .filter(({ members, copies }) => members.filter((it) => !hasFailed(it)).length < copies)
        .map((column) => ({ link, column, member: column.members.find(hasFailed) })),
    );

/** A landing link leaves part of its disk to the cache. */
const diskBytesOf = ({ role, geometry: { diskBytes } }: Vacancy['link']): number =>
  diskBytes + (role === 'landing' ? Math.min(diskBytes, maxFlashCacheBytes) : 0);

/** A data disk that can be rebuilt on it comes first, and then parity, as they restore protection. Otherwise the nearest in size. */
export function findVacancy(chain: Chain, { sizeBytes }: Disk): Vacancy {
  const fits = ({ link }: Vacancy): boolean => sizeBytes >= link.geometry.diskBytes;
  const canBeFilled = (it: Vacancy): boolean => !holdsFiles(it.link) || canBeRead(it.column);
  const rankOf = (it: Vacancy): number => {
    if (it.link.role === 'parity') return fits(it) && chain.dataLinks.every(({ whole }) => whole) ? 0.5 : 2;
    return it.link.role === 'data' && fits(it) && canBeFilled(it) ? 0 : 1;
  };
  const distanceOf = ({ link }: Vacancy): number => Math.abs(Math.log(sizeBytes / diskBytesOf(link)));
  const best = vacanciesOf(chain)
    .sort((a, b) => rankOf(a) - rankOf(b) || distanceOf(a) - distanceOf(b) || +canBeFilled(b) - +canBeFilled(a))
    .at(0);
  if (best && canBeFilled(best)) return best;
  if (best?.link.role === 'landing') throw landingIsLost();
  if (chain.links.some((link) => !link.whole && !chain.heirOf(link)?.whole)) throw nothingToCopy();
  const disk = chain.links.flatMap((link) => (link.whole ? [] : chain.heirOf(link)!.name)).at(0);
  if (disk) throw isReplacingAlready(disk);
  throw new Refusal('nothing-to-do', [], 'No disk of the pool is missing or has failed; name the one to replace');
}
