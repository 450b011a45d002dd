// Runs fusermount3, the set-user-ID helper that mounts and unmounts for ordinary users.
import { spawn } from 'node:child_process';
import { closeSync } from 'node:fs';
import { DozeError } from '../../layout/base/errors.js';
import { addon } from '../../native/addon.js';
import { startedApart, unstartedCode } from '../../layout/system/system-program.js';

const program = 'fusermount3';
const socketSlot = 3;

/** Resolves to its complaint, or to undefined if it succeeded. */
export function runFusermount(args: string[], socket?: number): Promise<string | undefined> {
  return new Promise((resolve, reject) => {
    const child = spawn(...startedApart(program, args), {
      stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
      env: { ...process.env, LC_ALL: 'C', _FUSE_COMMFD: String(socketSlot) },
    });
    let complaint = '';
    child.stderr?.on('data', (text: Buffer) => (complaint += text.toString()));
    const refuse = (code: string | undefined): void => {
      const problem = code === 'ENOENT' ? 'is missing' : `does not run (${code})`;
      reject(new DozeError('ENOENT', `${program} ${problem}; install the fuse3 package, or run as root`));
    };
    child.on('error', (error: NodeJS.ErrnoException) => refuse(error.code));
    child.on('close', (status) => {
      const code = unstartedCode(status, complaint);
      if (code) return refuse(code);
      resolve(status === 0 ? undefined : complaint.trim().replaceAll('\n', '; ') || `${program} failed`);
    });
  });
}

/** Returns the mount's descriptor of /dev/fuse. */
export async function mountWithFusermount(mountpoint: string, options: string[]): Promise<number> {
  const [ours, theirs] = addon.socketPair();
  try {
    const complaint = await runFusermount(['-o', options.join(), '--', mountpoint], theirs);
    const fd = addon.receiveDescriptor(ours);
    if (fd < 0) throw new DozeError('EPERM', `cannot mount ${mountpoint}: ${complaint ?? `${program} sent nothing`}`);
    return fd;
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}
