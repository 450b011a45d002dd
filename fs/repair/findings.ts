// What a repair has found. Each finding is a record, put by the ARU that mends the fault and deleted by the one that
// adds it to the report, so a crash neither drops nor repeats it. Its path is worked out last, when names are settled.
import { numberedKey, numberOf, tablesId, type KeyRange } from '../../journal/api/keys.js';
import type { Aru, Entry, View } from '../../journal/api/logical-disk.js';
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { maxId } from '../../layout/format/anchor.js';
import type { Ino } from '../base/types.js';
import { endOfKind, Kind } from '../records/keys.js';

/** In the order in which the report tells them of one inode. */
export const Fault = {
  /** A name of a file of which nothing useful is left. */
  gone: 0,
  /** A name that was taken from a file because it lost data. */
  withdrawn: 1,
  nameless: 2,
  /** Its numbers are the offsets between which data is missing. */
  holes: 3,
  /** Its number is how many. */
  fewerNames: 4,
  /** Its number is how many. */
  fewerEntries: 5,
  remade: 6,
  xattrs: 7,
  acl: 8,
} as const;
export type Fault = (typeof Fault)[keyof typeof Fault];

export interface Finding {
  readonly ino: Ino;
  readonly fault: Fault;
  /** Where a name lay, as far as that is known. */
  readonly parent: Ino;
  readonly name: Bytes;
  readonly numbers: number[];
}

const keyOfFinding = (ino: number): Bytes => numberedKey(tablesId, Kind.finding, ino);
export const findingKeys: KeyRange = { from: keyOfFinding(0), to: endOfKind(tablesId, Kind.finding) };

export function putFinding(aru: Aru, ino: Ino, fault: Fault, details: Partial<Finding> = {}): void {
  const { parent = 0, name = '', numbers = [] } = details;
  const to = new Packer();
  const key = keyOfFinding(ino) + to.uint(fault).uint(parent).bytes(name).take();
  to.list(numbers, (number) => to.uint(number));
  aru.put(key, to.take());
}

export function decodeFinding({ key, value }: Entry): Finding {
  const from = new Unpacker(key.slice(findingKeys.from.length) + value, 'a finding of a repair');
  return {
    ino: numberOf(key) as Ino,
    fault: from.uint(Fault.acl) as Fault,
    parent: from.uint(maxId) as Ino,
    name: from.bytes(),
    numbers: from.list(() => from.uint()),
  };
}

/** A finding says already why the inode has no name. */
export function awaitsName(view: View, ino: Ino): boolean {
  const startOf = (fault: Fault): Bytes => keyOfFinding(ino) + new Packer().uint(fault).take();
  return view.scan(startOf(Fault.withdrawn), startOf(Fault.holes), 1).length > 0;
}
