// What the connection needs to know of a kind of request.
import type { MaybePromise } from '../../../journal/api/attempt.js';
import type { Message } from './message.js';

export interface Operation<T = unknown> {
  run(m: Message): MaybePromise<T>;
  /** Returns an errno to fail instead. A request that gets no reply has none. */
  encode?(m: Message, result: T): number | void;
  /** Brings up to date a result that had to wait, as other requests may have run since it was made. */
  refresh?(result: T): T;
  /** Counts or drops references, once it is known whether the kernel took the reply. */
  settle?(result: T, taken: boolean): void;
}
