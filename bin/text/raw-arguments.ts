// Node turns the bytes of an argument that are not UTF-8 into U+FFFD. The kernel still has them.
import { readFileSync } from 'node:fs';
import type { Bytes } from '../../layout/base/packing.js';

/** `operands` are some of this process's arguments, in their order. */
export function rawOperands(operands: readonly string[]): Bytes[] {
  const rest = readFileSync('/proc/self/cmdline', 'latin1').split('\0');
  return operands.map((operand) => {
    const at = rest.findIndex((raw) => Buffer.from(raw, 'latin1').toString() === operand);
    return at < 0 ? Buffer.from(operand).toString('latin1') : rest.splice(0, at + 1)[at];
  });
}

export const pathOfBytes = (path: Bytes): Buffer => Buffer.from(path, 'latin1');

/** From <fcntl.h>: the descriptor only names the file. */
export const O_PATH = 0o10000000;
