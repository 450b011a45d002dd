// What the disks need of the journal that lives on them. Only the journal knows what is live, and can take a checkpoint.
import type { Job } from '../base/job.js';
import type { Range } from '../base/spans.js';
import { Remainder } from '../base/sweep.js';
import type { Place } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import type { Post } from './posts.js';

/** Whether data that cannot be read may become holes: in no file, in any, or in those that a function picks. */
export type Force = boolean | ((list: number) => Promise<boolean>);

/** From which area on each link is given up. */
export type Retreat = ReadonlyMap<Link, number>;

export interface Findings {
  /** Files with data that no copy could give. They are on the list of damage. */
  readonly damaged: number[];
  readonly damagedNodes: number;
  /** Regions in which the member lacks something that is live. */
  readonly lacking: ReadonlySet<number>;
  /** It lacks something that another disk has, although it was written again. */
  readonly unfit: boolean;
}

export interface Tenant {
  /** Settles once an anchor says what the disks are now. With `renewsSpare` the spare index is as new. */
  checkpoint(renewsSpare?: boolean): Promise<void>;
  /** The same, with the spare, for a change of the links. No record is written between the change and its anchor. */
  rearrange(change?: () => void): Promise<void>;
  /** Settles once a landing link that has joined is the head. */
  settleHead(): Promise<void>;
  /** The next checkpoint makes the spare's copies there again. */
  doubtCopiesOn(link: Link): void;
  /** Reads back from one member all that lives in what is `left`, and mends it from any other copy. */
  readBack(post: Post, left: Remainder, step: string, job: Job): Promise<Findings>;
  /** The parts of these ranges of the link that hold file data which the member has intact. It mends nothing. */
  intactOn(post: Post, ranges: readonly Range[], job: Job): Promise<Range[]>;
  /** Checks and mends what lives in some areas, and moves it off any flaw. False if an older state may need more. */
  verify(includes: (place: Place) => boolean, job: Job): Promise<boolean>;
  /** Throws if a change of the disks would cost the last whole state. */
  requireWhole(job: Job): Promise<void>;

  /** Empties those areas, and runs `finish` while they still take nothing new. */
  evacuate(retreat: Retreat, job: Job, force: Force, finish: () => Promise<void>): Promise<void>;
  /** Call in a `change`, for areas that are no more. */
  forget(link: Link, firstArea?: number): void;
  /** Tries again to mend the files that are known to be damaged. True if any still is. */
  reviewDamage(job: Job): Promise<boolean>;
}
