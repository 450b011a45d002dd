// The bits of st_mode.
import { constants } from 'node:fs';

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK, S_IXGRP } = constants;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
/** rwx for owner, group and others. */
export const accessBits = 0o777;
/** The same with setuid, setgid and sticky. */
export const permissionBits = 0o7777;

const typeShift = 12;
const types = new Set(
  [S_IFREG, S_IFDIR, S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK].map((bits) => bits >> typeShift),
);

/** `d_type`, as in readdir(3). */
export const typeOf = (mode: number): number => (mode & S_IFMT) >> typeShift;
export const modeOfType = (type: number): number => type << typeShift;
export const isKnownType = (type: number): boolean => types.has(type);
export const isRegular = (mode: number): boolean => (mode & S_IFMT) === S_IFREG;
export const isDirectory = (mode: number): boolean => (mode & S_IFMT) === S_IFDIR;
export const isSymlink = (mode: number): boolean => (mode & S_IFMT) === S_IFLNK;
export const isDevice = (mode: number): boolean => (mode & S_IFMT) === S_IFCHR || (mode & S_IFMT) === S_IFBLK;
