// What a request does not say of the thread that made it. That thread waits for our answer, so it cannot change.
import { readFileSync } from 'node:fs';

const CAP_FSETID = 4n;

/** Undefined for a thread that /proc does not show, such as one in another pid namespace. */
function statusOf(pid: number, field: string): string | undefined {
  try {
    return new RegExp(`^${field}:\\s*(.*)$`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1];
  } catch {
    return undefined;
  }
}

export const groupsOf = (pid: number): number[] => statusOf(pid, 'Groups')?.match(/\d+/g)?.map(Number) ?? [];

/** For a thread of root's, which may have given that up. */
export function mayKeepSetId(pid: number): boolean {
  const capabilities = statusOf(pid, 'CapEff');
  return capabilities === undefined || ((BigInt(`0x${capabilities}`) >> CAP_FSETID) & 1n) === 1n;
}

export function startTimeOf(pid: number): string | undefined {
  const fieldsBefore = 19;
  try {
    return readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ').at(-1)!.split(' ')[fieldsBefore];
  } catch {
    return undefined;
  }
}

export interface ProcessName {
  readonly pid: number;
  readonly name: string;
}

export function processOf(thread: number): ProcessName | undefined {
  const pid = Number(statusOf(thread, 'Tgid'));
  const name = statusOf(pid, 'Name');
  return name === undefined ? undefined : { pid, name: Buffer.from(name, 'latin1').toString() };
}
