// Reaches the kernel's caches through notifications.
import { Bytes } from '../../../layout/base/packing.js';
import type { Ino } from '../../base/types.js';
import type { PageCache } from '../../state/cached-holes.js';
import type { Connection } from './connection.js';
import type { Message } from './message.js';
import { NOTIFY_INVAL_ENTRY, NOTIFY_INVAL_INODE, NOTIFY_RETRIEVE, NOTIFY_STORE } from './protocol.js';
import { encodeRetrieve, encodeStaleAttributes, encodeStaleInode, encodeStaleName, encodeStore } from './replies.js';
import { decodeRetrieved } from './requests.js';

export const maxStoredBytes = 512 << 10;
const nothing = Buffer.alloc(0);

export class KernelCache implements PageCache {
  private readonly peeks = new Map<number, (bytes: Buffer) => void>();
  private lastPeek = 0;

  constructor(private readonly connection: Connection) {
    connection.onDisconnect = () => this.peeks.forEach((resolve) => resolve(nothing));
  }

  attributesChanged(ino: Ino): void {
    this.connection.notify(NOTIFY_INVAL_INODE, (m) => encodeStaleAttributes(m, ino));
  }

  inodeChanged(ino: Ino): Promise<void> {
    return this.connection.notifyAside(NOTIFY_INVAL_INODE, (m) => encodeStaleInode(m, ino));
  }

  nameChanged(parent: Ino, name: Bytes): Promise<void> {
    return this.connection.notifyAside(NOTIFY_INVAL_ENTRY, (m) => encodeStaleName(m, parent, name));
  }

  async peek(ino: Ino, offset: number, bytes: number): Promise<Buffer> {
    const unique = ++this.lastPeek;
    if (!this.connection.notify(NOTIFY_RETRIEVE, (m) => encodeRetrieve(m, unique, ino, offset, bytes))) return nothing;
    return new Promise((resolve) => this.peeks.set(unique, resolve));
  }

  /** `fill` returns how many bytes it has given. */
  store(ino: Ino, offset: number, bytes: number, fill: (into: Buffer) => number): void {
    this.connection.notify(NOTIFY_STORE, (m) => encodeStore(m, ino, offset, bytes, fill));
  }

  retrieved(m: Message): void {
    this.peeks.get(m.unique)?.(decodeRetrieved(m));
    this.peeks.delete(m.unique);
  }
}
