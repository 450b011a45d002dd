import { DozeError, type ErrorCode } from '../base/errors.js';

/** Work has ended early, and parity is none the worse for it. */
export class Interrupted extends DozeError {
  constructor(code: ErrorCode = 'ECANCELED', message = 'The pool is being unmounted') {
    super(code, message);
  }
}

export class DiskGone extends Interrupted {
  constructor() {
    super('EIO', 'A data disk is lost, and must be replaced or removed first; see dozefs status');
  }
}

/** The parity disk itself cannot go on. No other error costs the pool its parity, but for a failed write. */
export class ParityFault extends DozeError {
  constructor(why: string) {
    super('EIO', why);
  }
}

export function unlessDiskGone(error: unknown): undefined {
  if (!(error instanceof DiskGone)) throw error;
}
