// Loads the optional fuse-native package, and mends what version 2.2.6 gets wrong.
import { createRequire } from 'node:module';
import { DozeError, messageOf } from '../../../layout/base/errors.js';

/** Takes a negated errno or a count, then whatever else the operation returns. */
export type Done = (status: number, ...results: unknown[]) => void;
export type Callbacks = Record<string, (...args: never[]) => void>;

type Handler = (request: Buffer, opcode: number, ...args: unknown[]) => void;

interface Fuse {
  mount(done: (error: Error | null) => void): void;
  _close(done: () => void): void;
  _fuseOptions(): string;
  _handlers: Handler[];
  _op_getxattr(signal: Done, path: string, name: string, into: Buffer): void;
  _op_listxattr(signal: Done, path: string, into: Buffer): void;
}

interface FuseClass {
  new (mountpoint: string, callbacks: Callbacks, options: { timeout: false }): Fuse;
  unmount(mountpoint: string, done: (error: null) => void): void;
}

export interface LibraryMount {
  mount(): Promise<void>;
  /** Lets the process exit, once the mount is gone. */
  release(): void;
}

const utimensOpcode = 12;
// Where a 64-bit build keeps the two times, in the C struct that it hands to each handler.
const atimeOffset = 104;
const mtimeOffset = 112;

function load(): FuseClass {
  try {
    return createRequire(import.meta.url)('fuse-native') as FuseClass;
  } catch (error) {
    const [reason] = messageOf(error).split('\n');
    const cure = reason.includes('libfuse.so')
      ? "install the system's libfuse2 package"
      : 'run "npm install fuse-native"';
    const remedy = `${cure}, or use driver=kernel`;
    throw new DozeError('ENOENT', `the optional package fuse-native does not load (${reason}); ${remedy}`);
  }
}

/** Its C code passes the access time twice, and the modification time not at all. */
function mendTimes(fuse: Fuse): void {
  const handler = fuse._handlers[utimensOpcode];
  fuse._handlers[utimensOpcode] = (request, opcode, path, ...times) => {
    const halvesAt = (offset: number) => [request.readUInt32LE(offset), request.readInt32LE(offset + 4)];
    const isKnownLayout = request.readUInt32LE(atimeOffset) === times[0];
    handler(request, opcode, path, ...(isKnownLayout ? [atimeOffset, mtimeOffset].flatMap(halvesAt) : times));
  };
}

/** Its own wrappers overstate the size of a list and never answer ERANGE, so these callbacks fill the buffer. */
function mendXattrs(fuse: Fuse, callbacks: Callbacks): void {
  const call = (name: string, signal: Done, into: Buffer, ...args: string[]): void =>
    Reflect.apply(callbacks[name], undefined, [...args, into, (status: number) => signal(status, into.buffer)]);
  fuse._op_getxattr = (signal, path, name, into) => call('getxattr', signal, into, path, name);
  fuse._op_listxattr = (signal, path, into) => call('listxattr', signal, into, path);
}

export function prepareMount(mountpoint: string, callbacks: Callbacks, options: string[]): LibraryMount {
  const Fuse = load();
  // With a timeout, it would report a slow write as failed, and then let it happen.
  const fuse = new Fuse(mountpoint, callbacks, { timeout: false });
  fuse._fuseOptions = () => `-o${options.join()}`;
  mendTimes(fuse);
  mendXattrs(fuse, callbacks);

  return {
    mount: () =>
      new Promise((resolve, reject) =>
        fuse.mount((error) => {
          if (error) reject(new DozeError('EIO', `fuse-native cannot mount ${mountpoint}: ${error.message}`));
          else resolve();
        }),
      ),
    release() {
      // Its unmount would hand the path to a shell.
      const { unmount } = Fuse;
      Fuse.unmount = (_, done) => done(null);
      fuse._close(() => (Fuse.unmount = unmount));
    },
  };
}
