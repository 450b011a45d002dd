// Finds cases by name, and runs them.
import { Broken, type Case, type Group, type Log } from './case.js';
import { everyDisk } from './every-disk.js';
import { everyMoment } from './every-moment.js';
import { everyPlace } from './every-place.js';
import { everySequel } from './every-sequel.js';
import { givingUp } from './giving-up.js';
import { recycleMachines } from './machine.js';

export const groups: Group[] = [...everyDisk, ...everyMoment, ...givingUp, ...everyPlace, ...everySequel];

/** In a part of a pattern, `*` stands for anything and a comma parts alternatives. */
const fits = (part: string, pattern: string) =>
  new RegExp(`^(${pattern.replaceAll('*', '.*').replaceAll(',', '|')})$`).test(part);

/** Whether a name and a pattern agree, between slashes, as far as both go. */
export function matches(name: string, pattern: string): boolean {
  const patterns = pattern.split('/');
  return name.split('/').every((part, nth) => nth >= patterns.length || fits(part, patterns[nth]));
}

const prepared = new Map<Group, Case[]>();

/** A group that cannot be prepared has one case, which fails. */
async function casesOf(group: Group): Promise<Case[]> {
  const failing = (error) => [{ name: group.name, run: () => Promise.reject(error) }];
  if (!prepared.has(group)) prepared.set(group, await group.cases().catch(failing));
  return prepared.get(group);
}

export async function* casesMatching(patterns: readonly string[], { thorough = false } = {}): AsyncGenerator<Case> {
  const isWanted = ({ name }) => patterns.length === 0 || patterns.some((pattern) => matches(name, pattern));
  for (const group of groups.filter(isWanted)) {
    const cases = await casesOf(group);
    yield* cases.filter((it: Case) => isWanted(it) && (thorough || !it.isExtra || patterns.includes(it.name)));
  }
}

export interface Verdict {
  readonly broken?: Broken;
}

export async function judge({ run }: Case, log: Log = () => {}): Promise<Verdict> {
  try {
    await run(log);
    return {};
  } catch (error) {
    return { broken: error instanceof Broken ? error : new Broken('no-bug', error.stack) };
  } finally {
    recycleMachines();
  }
}
