// The checks that the fields of a request must pass.

const maxPathChars = 4096;
const maxPaths = 64;

export type Check = (value: unknown) => boolean;
/** For each command of a union of requests, a check of each field. */
export type Fields<Requests extends { command: string }> = {
  [R in Requests as R['command']]: Record<Exclude<keyof R, 'command'>, Check>;
};

export const isFlag: Check = (value) => typeof value === 'boolean';
export const isWhole: Check = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
export const isCount: Check = (value) => isWhole(value) && value !== 0;
export const isPath: Check = (value) =>
  typeof value === 'string' && value.startsWith('/') && value.length <= maxPathChars && !value.includes('\0');
export const isBytes: Check = (value) =>
  typeof value === 'string' && value.length <= maxPathChars && !/[\u0100-\uffff]/.test(value);
export const isBytesOf =
  (length: number): Check =>
  (value) =>
    isBytes(value) && (value as string).length === length;
export const each =
  (check: Check, most = maxPaths): Check =>
  (value) =>
    Array.isArray(value) && value.length > 0 && value.length <= most && value.every(check);
export const optional =
  (check: Check): Check =>
  (value) =>
    value === undefined || check(value);
