// Faults in the use of free space.
import type { Fault } from '../fault.js';

export const space: Fault[] = [
  {
    name: 'futile: a spare that cannot fit is copied all the same',
    file: 'journal/spare/spare-copier.ts',
    right: 'this.requireRoomFor(missing);',
    wrong: '',
    caughtBy: 'guarantees/lost-disks.test',
  },
  {
    name: 'futile: the mover writes to an unwritable disk',
    file: 'journal/space/allocator.ts',
    right: 'if (link.areas.freeSegments > 0) check?.(link);',
    wrong: '',
    caughtBy: 'guarantees/unwritable-disks.test',
  },
  {
    name: 'gaps: they are filled before a checkpoint',
    file: 'journal/policies/gap-survey.ts',
    right: 'await this.checkpointer.request();',
    wrong: '',
    caughtBy: '--seed 1',
  },
  {
    name: 'gaps: they are filled under the spare',
    file: 'journal/space/reuse.ts',
    right: 'this.spareGeneration >= generation',
    wrong: 'true',
    caughtBy: 'guarantees/gaps.test',
  },
  {
    name: 'gaps: they are filled under a read',
    file: 'journal/space/gaps.ts',
    right: 'else if (!areas.pinned(area))',
    wrong: 'else',
    caughtBy: 'guarantees/gaps.test',
  },
  {
    name: 'gaps: there is no bridge',
    file: 'journal/space/stream.ts',
    right: 'if (nextBlob === undefined) return written;',
    wrong: 'return written;',
    caughtBy: 'guarantees/gaps.test',
  },
  {
    name: 'gaps: a walk leaps over dead blobs',
    file: 'journal/format/header-walk.ts',
    right: 'this.end = at + blobBytes;',
    wrong: 'return this.stepOverLive(blobBytes);',
    caughtBy: 'guarantees/gaps.test',
  },
  {
    name: 'gaps: an extent that moves during the survey is missed',
    file: 'journal/policies/gap-survey.ts',
    right: 'if (current?.isScanning)',
    wrong: 'if (false)',
    caughtBy: 'guarantees/gaps.test',
  },
  {
    name: 'gaps: a sift does not notice data that arrives',
    file: 'journal/admin/area-sift.ts',
    right: 'areas.arrivals[unit.area] === arrivals',
    wrong: 'true',
    caughtBy: 'guarantees/gaps.test',
  },
];
