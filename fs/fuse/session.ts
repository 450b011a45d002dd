// What both drivers take and give.

export interface ServeOptions {
  readonly driver: 'kernel' | 'fuse-native';
  /** The first column of the mount table. A `fuseblk` mount shows its loop device there instead. */
  readonly source: string;
  readonly readOnly?: boolean;
  readonly allowOther?: boolean;
  /** Honour set-user-ID bits. Only root may ask for it. */
  readonly suid?: boolean;
  /** Honour device nodes. Only root may ask for it. */
  readonly dev?: boolean;
  readonly noexec?: boolean;
  /** Only for the mount table: access times are the FileSystem's to keep. */
  readonly noatime?: boolean;
  readonly warn: (message: string) => void;
}

export interface Session {
  /** Throws EBUSY while the mount is in use, unless `lazy`: then it is served until its last user leaves. */
  unmount(lazy?: boolean): Promise<void>;
  /** The kernel has let go, whoever unmounted, and no request is still running. Never rejects. */
  readonly ended: Promise<void>;
}
