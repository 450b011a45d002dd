// Takes requests from users who cannot reach the control socket, and learns from the kernel who they are.
// - Setting an xattr on a directory leaves the request. The kernel refuses that through a read-only mount.
// - Reading the xattr runs it, and gives the answer. Unlike the first call, that holds no lock on the directory.
import { Bytes } from '../../../layout/base/packing.js';
import { requestXattrPrefix } from '../../base/types.js';
import { ServeOptions } from '../session.js';
import { Message } from './message.js';

const maxWaiting = 64;

export class Desk {
  private readonly waiting = new Map<string, Bytes>();

  constructor(private readonly answer: ServeOptions['onRequest']) {}

  /** False for any other xattr. */
  leave({ uid, ino }: Message, name: Bytes, request: Bytes): boolean {
    if (!this.answer || !name.startsWith(requestXattrPrefix)) return false;
    this.waiting.set(`${uid} ${ino} ${name}`, request);
    const [oldest] = this.waiting.keys();
    if (this.waiting.size > maxWaiting) this.waiting.delete(oldest);
    return true;
  }

  collect({ uid, ino }: Message, name: Bytes): Promise<Bytes> | undefined {
    if (this.waiting.size === 0) return undefined;
    const key = `${uid} ${ino} ${name}`;
    const request = this.waiting.get(key);
    return this.waiting.delete(key) ? this.answer!(uid, ino, request!) : undefined;
  }
}
