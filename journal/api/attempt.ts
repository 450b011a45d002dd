// Operations are synchronous, so each is atomic and one that the caches can answer needs no promise.
// One that cannot go on throws a Wait before it has changed anything, and `attempt` runs it again.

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
