// Faults in the rescue and its catalogues.
import type { Fault } from '../fault.js';

export const rescue: Fault[] = [
  {
    name: 'rescue: a chunk is not verified',
    file: 'journal/rescue/loose-disks.ts',
    right: 'if (openData(blob, sums, chunks, data, cipher))',
    wrong: 'if (openData(blob, sums, chunks, data, cipher) || true)',
    caughtBy: 'guarantees/rescue.test',
  },
  {
    name: 'rescue: a catalogue lacks the directories',
    file: 'journal/catalogue/entries.ts',
    right: 'await this.writeDirectories(file.parents, writer);',
    wrong: '',
    caughtBy: '--parity',
  },
  {
    name: 'rescue: a catalogue does not hear of clones',
    file: 'journal/catalogue/catalogues.ts',
    right: 'for (const list of referrers) noteChanged(books, list);',
    wrong: '',
    caughtBy: 'guarantees/rescue.test',
  },
  {
    name: 'bad leaf: a rescue gives up all that follows it',
    file: 'journal/rescue/given-index.ts',
    right: 'if (found) return found.nextKey ?? endOfKeys;',
    wrong: '',
    caughtBy: 'guarantees/rescue.test',
  },
  {
    name: 'bad leaf: a rescue gives no earlier copy of a file that has lost its name',
    file: 'fs/rescue/rescue.ts',
    right: 'return yield* this.earlierCopies([ino]);',
    wrong: 'return;',
    caughtBy: 'guarantees/rescue.test',
  },
  {
    name: 'bad leaf: a rescue takes the live extents for those of a frozen volume',
    file: 'fs/rescue/from-index.ts',
    right: 'isLive ? await this.index.runsOf(ino) : [whole]',
    wrong: 'await this.index.runsOf(ino)',
    caughtBy: 'guarantees/rescue.test',
  },
  {
    name: 'frozen volume: a rescue mixes its old bytes with those of a catalogue',
    file: 'fs/rescue/rescue.ts',
    right: 'if (!this.indexed!.isLive(ino)) return yield find;',
    wrong: '',
    caughtBy: 'guarantees/rescue.test',
  },
];
