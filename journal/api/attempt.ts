// Operations are synchronous, so each is atomic and one that the caches can answer needs no promise.
// One that cannot go on throws a Wait before it has changed anything, and `attempt` runs it again.
import { asFault, DozeError } from '../../layout/base/errors.js';

export type MaybePromise<T> = T | Promise<T>;

/** Lets go of what was kept in memory for the waiting operation. */
export type Release = () => void;

export class Wait {
  constructor(readonly ready: Promise<Release | void>) {}
}

export function attempt<T>(operation: () => MaybePromise<T>): MaybePromise<T> {
  try {
    return operation();
  } catch (thrown) {
    if (thrown instanceof Wait) return retry(operation, thrown);
    throw thrown;
  }
}

/** For work that is worth doing only at once. What it would have waited for is still loaded. */
export function unlessWaiting<T>(operation: () => T): T | undefined {
  try {
    return operation();
  } catch (thrown) {
    // Whoever needs the node will hear of its damage.
    if (thrown instanceof Wait) thrown.ready.then((release) => release?.()).catch(() => {});
    else if (!(thrown instanceof DozeError)) throw thrown;
    return undefined;
  }
}

async function retry<T>(operation: () => MaybePromise<T>, first: Wait): Promise<T> {
  // What each wait loaded is held to the end, so a small cache cannot starve a large operation.
  const held: Release[] = [];
  try {
    for (let wait = first; ;) {
      const release = await wait.ready;
      if (release) held.push(release);
      try {
        return operation();
      } catch (thrown) {
        if (!(thrown instanceof Wait)) throw thrown;
        wait = thrown;
      }
    }
  } finally {
    for (const release of held) release();
  }
}

/** Undefined if a disk, or what it holds, is at fault. */
export async function unlessFault<T>(operation: () => MaybePromise<T>): Promise<T | undefined> {
  try {
    return await attempt(operation);
  } catch (error) {
    return void asFault(error);
  }
}
