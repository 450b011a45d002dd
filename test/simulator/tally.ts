// Counts what a run has tried and what it has excused, since a run that passes says nothing of either.

/** Each is a way in which a case asks less of the pool than that every call succeeds and every byte is there. */
export type Allowance =
  | 'an error from a pool that a failed write turned read-only'
  | 'an error from a pool that a failed read turned read-only'
  | 'EIO from a call during which a disk failed'
  | 'EIO from a pool that lacks a disk'
  | 'EIO from a disk that holds wrong bytes'
  | 'ENOSPC from a pool that is nearly full'
  | 'ENOSPC from a pool that has lost a link'
  | 'background work that met an unwritable disk'
  | 'work on parity that waits for a lost disk'
  | 'EDQUOT from a pool that has quotas'
  | 'a command that was cancelled'
  | 'a mount that failed on failing disks'
  | 'a read-only mount of a pool that needs an unwritable disk'
  | 'a scrub that could not read everything'
  | 'a pool that went back to its spare index'
  | 'a pool that went back to an old disk'
  | 'an index that was repaired after accept_loss'
  | 'a loss that only a scrub can list'
  | `a command refused with ${string}`
  | `a mount refused with ${string}`;

const headings = {
  scenario: 'seeds that drew',
  history: 'work on volumes and snapshots',
  rescue: 'rescues',
  mishap: 'mishaps applied',
  allowance: 'allowances used',
  remedy: 'remedies followed',
  state: 'seeds that reached a rare state',
};
type Topic = keyof typeof headings;

export class Tally {
  private readonly counts = new Map<Topic, Map<string, number>>();

  note(topic: Exclude<Topic, 'allowance'>, name: string, times = 1): void {
    this.add(topic, name, times);
  }

  allow(allowance: Allowance): void {
    this.add('allowance', allowance, 1);
  }

  count(topic: Topic, name: string): number {
    return this.counts.get(topic)?.get(name) ?? 0;
  }

  /** Those of `names` that were never noted. */
  lacking(topic: Topic, names: readonly string[]): string[] {
    return names.filter((name) => this.count(topic, name) === 0);
  }

  toString(): string {
    const lines = (Object.keys(headings) as Topic[]).flatMap((topic) => {
      const rows = [...(this.counts.get(topic) ?? [])].sort(([a], [b]) => a.localeCompare(b));
      return [`${headings[topic]}:`, ...rows.map(([name, count]) => `${String(count).padStart(8)}  ${name}`)];
    });
    return lines.join('\n');
  }

  private add(topic: Topic, name: string, times: number): void {
    const counts = this.counts.get(topic) ?? new Map<string, number>();
    this.counts.set(topic, counts.set(name, this.count(topic, name) + times));
  }
}
