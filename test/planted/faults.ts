// Faults to plant in the source, one at a time, to show that the tests can find them. `npm run plant` does that.

export interface Fault {
  readonly name: string;
  readonly file: string;
  /** It occurs once in the file. */
  readonly right: string;
  readonly wrong: string;
  /** A test of `npm test`, or the flags of a simulation that is given five minutes. */
  readonly caughtBy: `${string}.test` | `--${string}`;
}

export const faults: Fault[] = [
  {
    name: 'parity: an assertion breaks in every write',
    file: 'layout/parity/parity-disk.ts',
    right: 'const write = { key, start, end: start + from.length };',
    wrong: "throw new Error('planted'); const write = undefined;",
    caughtBy: '--parity',
  },
  {
    name: 'parity: a flush does not wait for the log',
    file: 'layout/parity/parity-disk.ts',
    right: 'left().length > 0 || this.joined.has(key) ? this.log.sync() : this.log.underWay',
    wrong: 'this.log.underWay',
    caughtBy: '--parity',
  },
  {
    name: 'parity: a block is overwritten before it has left its group',
    file: 'layout/parity/parity-disk.ts',
    right: 'if (!this.knows(key, range)) return',
    wrong: 'return',
    caughtBy: 'guarantees/parity.test',
  },
  {
    name: 'parity: a block that has rotted leaves its group unchecked',
    file: 'layout/parity/recall.ts',
    right: 'if (hasDisk && hasSum(into)) return true;',
    wrong: 'if (hasDisk) return true;',
    caughtBy: 'guarantees/parity.test',
  },
  {
    name: 'parity: a rebuild leaves out dead blocks that parity counts on',
    file: 'layout/jobs/raw-copy.ts',
    right: '(this.carried.noteSent(at, part), send(at, part))',
    wrong:
      '(this.carried.noteSent(at, part), link.areas.usedBytesOf(link.geometry.areaAt(at)) ? send(at, part) : Promise.resolve())',
    caughtBy: 'guarantees/long-jobs.test',
  },
  {
    name: 'parity: an unmount is blamed on the parity disk',
    file: 'layout/parity/parity.ts',
    right: 'error instanceof Interrupted || (disk === this.disk && !(error instanceof ParityFault))',
    wrong: 'false',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: "parity: the far copies of the log's headers are not used",
    file: 'layout/parity/log-format.ts',
    right: 'if (far) entry =',
    wrong: 'if (false) entry =',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: 'two parities: two columns share a factor',
    file: 'layout/parity/equations.ts',
    right: '1 + linkNumberOfKey(key) * stripeWidth',
    wrong: '2 + (linkNumberOfKey(key) >> 1) * stripeWidth',
    caughtBy: 'guarantees/two-parities.test',
  },
  {
    name: 'two parities: a block is overwritten once the first has forgotten it',
    file: 'layout/parity/protection.ts',
    right: 'this.parities.flatMap((parity) => parity.clearance(',
    wrong: 'this.parities.slice(0, 1).flatMap((parity) => parity.clearance(',
    caughtBy: '--parity --parity',
  },
  {
    name: 'two parities: the other is not told that one is void',
    file: 'layout/parity/parity.ts',
    right: '...chain.parityLinks.filter((other) => other !== link)',
    wrong: '',
    caughtBy: 'guarantees/two-parities.test',
  },
  {
    name: 'mirrors: a member that drops out is not charged with what was unflushed',
    file: 'layout/members/roster.ts',
    right: 'for (const region of this.unflushed.keys()) noteMissed(seat, region, false);',
    wrong: '',
    caughtBy: 'guarantees/dropped-member.test',
  },
  {
    name: 'mirrors: the other disks are not told of a member that has dropped out',
    file: 'layout/array/witnesses.ts',
    right: 'needsStamps ? chain.stampAll() : undefined',
    wrong: 'undefined',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: 'mirrors: a repair is not read back',
    file: 'layout/pool/link.ts',
    right: 'if (await buffers.lend(blocks.length, holds)) return true;',
    wrong: 'return true;',
    caughtBy: 'guarantees/flaws.test',
  },
  {
    name: 'mirrors: rot is copied over a returning member',
    file: 'layout/jobs/catch-up.ts',
    right: 'if (isBlank) return {',
    wrong: 'return {',
    caughtBy: '--mishap partner',
  },
  {
    name: 'spare: a scrub leaves its tables alone',
    file: 'journal/admin/scrub.ts',
    right: 'if (!this.mayWrite(losses)) return;\n    await spare.verifyTables();',
    wrong: 'return this.chain.stampAll();',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: 'spare: its copies get no twins',
    file: 'journal/spare/spare-index.ts',
    right: 'this.freeBytes >= this.twinsNeedBytes',
    wrong: 'false',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: 'spare: a mount forgets which segments it still needs',
    file: 'journal/open.ts',
    right: 'spareTable?.held ?? new Map()',
    wrong: 'new Map()',
    caughtBy: 'guarantees/lost-disks.test',
  },
  {
    name: 'recovery: the last record is taken for whole',
    file: 'journal/recovery/replay.ts',
    right: 'if (!(await reconcile(chain, envelopes, blobs, record))) return false;',
    wrong: '',
    caughtBy: 'journal/manylogs.test',
  },
  {
    name: 'recovery: parity is not given the last record',
    file: 'journal/recovery/replay.ts',
    right: 'return !chain.writable ||',
    wrong: 'return true ||',
    caughtBy: '--parity',
  },
  {
    name: 'recovery: a stale member is not charged with what is replayed',
    file: 'layout/members/roster.ts',
    right: 'for (const seat of this.seats) noteMissed(seat, region, false);',
    wrong: '',
    caughtBy: 'guarantees/dropped-member.test',
  },
  {
    name: 'recovery: an anchor is not flushed',
    file: 'layout/array/anchor-store.ts',
    right: "await link.flush('caller');",
    wrong: '',
    caughtBy: 'guarantees/power-loss.test',
  },
  {
    name: 'commands: any disk of the pool may be erased without --force',
    file: 'layout/array/posts.ts',
    right: 'return original !== undefined && isFresh &&',
    wrong: 'return true ||',
    caughtBy: 'guarantees/wrong-disks.test',
  },
  {
    name: 'commands: a new disk fills the first vacancy, whatever its size',
    file: 'layout/jobs/vacancy.ts',
    right: 'rankOf(a) - rankOf(b) || distanceOf(a) - distanceOf(b) || +canBeFilled(b) - +canBeFilled(a)',
    wrong: '0',
    caughtBy: 'sweeps/quick.test',
  },
  {
    name: 'commands: a replacement lets the old disk go although data was not saved',
    file: 'layout/jobs/replace.ts',
    right: 'if (leaver && !options.acceptLoss) {',
    wrong: 'if (false) {',
    caughtBy: 'guarantees/replace.test',
  },
  {
    name: 'commands: a disk that refuses its label counts as healthy',
    file: 'layout/members/roster.ts',
    right: "this.surroundings.debts.incur({ kind: 'unwritable', id: member.seat.diskId });",
    wrong: '',
    caughtBy: 'guarantees/unwritable-disks.test',
  },
  {
    name: 'long jobs: an area passes although some of its live bytes were not found',
    file: 'journal/admin/area-sift.ts',
    right: 'scan.unfoundBytes === 0);',
    wrong: 'scan.unfoundBytes >= 0);',
    caughtBy: 'guarantees/long-jobs.test',
  },
  {
    name: 'long jobs: a scrub settles a doubt that is newer than itself',
    file: 'layout/members/debts.ts',
    right: 'numbersOf(debt).some((it) => this.underScrub.includes(it))',
    wrong: 'numbersOf(debt).length > 0',
    caughtBy: 'guarantees/long-jobs.test',
  },
  {
    name: 'parity: a restart of the log forgets what has left a page',
    file: 'layout/parity/map.ts',
    right: 'for (const range of outdated.all) this.note(Change.uncover, key, range);',
    wrong: '',
    caughtBy: '--parity',
  },
];
