// What both drivers take and give.
import { Bytes } from '../../layout/base/packing.js';
import { Ino } from '../base/types.js';
import { Requesters } from './requesters.js';

/** The flags that any mount can have. Those of access times are only for the mount table: the FileSystem keeps them. */
export interface MountFlags {
  readonly readOnly?: boolean;
  /** Honour set-user-ID bits. Only root may ask for it. */
  readonly suid?: boolean;
  /** Honour device nodes. Only root may ask for it. */
  readonly dev?: boolean;
  readonly noExec?: boolean;
  readonly noAtime?: boolean;
  readonly strictAtime?: boolean;
  readonly noDirAtime?: boolean;
  readonly sync?: boolean;
  readonly dirSync?: boolean;
  readonly noSymFollow?: boolean;
}

export interface ServeOptions extends MountFlags {
  readonly driver: 'kernel' | 'fuse-native';
  /** The first column of the mount table. A `fuseblk` mount shows its loop device there instead. */
  readonly source: string;
  /** Of the pool. It decides the mount's device number. */
  readonly uuid?: string;
  readonly allowOther?: boolean;
  /** Answers what a user asks about a directory. Only the kernel driver can pass that on. */
  readonly onRequest?: (uid: number, ino: Ino, request: Bytes) => Promise<Bytes>;
  /** Hears of each request. Only the kernel driver tells it. */
  readonly requesters?: Pick<Requesters, 'note'>;
  readonly warn: (message: string) => void;
}

export interface Session {
  /** Throws EBUSY while the mount is in use, unless `lazy`: then it is served until its last user leaves. */
  unmount(lazy?: boolean): Promise<void>;
  /** The kernel has let go, whoever unmounted, and no request is still running. Never rejects. */
  readonly ended: Promise<void>;
}
