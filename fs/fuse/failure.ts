// Turns whatever an operation threw into an answer for the kernel.
import { constants } from 'node:os';
import { DozeError } from '../../layout/base/errors.js';

/** A positive errno. Anything but a DozeError is a bug: its caller gets EIO, and the administrator a warning. */
export function errnoOf(error: unknown, operation: string, warn: (message: string) => void): number {
  if (error instanceof DozeError) return error.errno;
  warn(`${operation} failed unexpectedly: ${error instanceof Error ? error.stack : String(error)}`);
  return constants.errno.EIO;
}
