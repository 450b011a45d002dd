// `dozefs install`: puts in place what mount(8), udev, systemd and bash need. None of them uses the user's PATH.
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { home } from '../../native/home.js';
import { complain, say, shellWord } from '../text/text.js';

const mark = 'Written by dozefs install, and removed by dozefs install --undo.';
const units = 'etc/systemd/system';
const timer = 'dozefs-scrub.timer';
const timerLink = `${units}/timers.target.wants/${timer}`;

const commandOf = (script: string): string[] => [process.execPath, join(home, 'dist/bin', script)];

function packaged(name: string, command: string): string {
  const text = readFileSync(join(home, 'packaging', name), 'utf8');
  return `# ${mark}\n${text.replace(/(\/usr\/bin\/env) (?:PATH=\S+ )?(\S+=\S+ )?dozefs/, (_, env: string, setting?: string) => (setting ? `${env} ${setting}${command}` : command))}`;
}

/** By their paths under the root. */
function filesToInstall(): Map<string, string> {
  const dozefs = commandOf('dozefs.js').map(shellWord).join(' ');
  const helper = `#!/bin/sh\n# ${mark}\nexec ${commandOf('mount.dozefs.js').map(shellWord).join(' ')} "$@"\n`;
  return new Map([
    // A remount looks for the helper by the type in the mount table.
    ...['dozefs', 'fuse.dozefs', 'fuseblk.dozefs'].map((type) => [`sbin/mount.${type}`, helper] as const),
    ['etc/udev/rules.d/61-dozefs.rules', packaged('61-dozefs.rules', dozefs)],
    ...['dozefs@.service', 'dozefs-scrub.service', timer].map(
      (name) => [`${units}/${name}`, packaged(name, dozefs)] as const,
    ),
    ['etc/bash_completion.d/dozefs', `# ${mark}\n${readFileSync(join(home, 'dist/share/dozefs.bash'), 'utf8')}`],
    ['usr/local/include/dozefs.h', `// ${mark}\n${readFileSync(join(home, 'include/dozefs.h'), 'utf8')}`],
  ]);
}

const lookAt = (path: string) => lstatSync(path, { throwIfNoEntry: false });
const isOurs = (path: string): boolean => lookAt(path)?.isFile() === true && readFileSync(path, 'utf8').includes(mark);

function put(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true });
  if (lookAt(path) && !isOurs(path)) {
    renameSync(path, `${path}.orig`);
    complain(`the ${path} that was there is now ${path}.orig`);
  }
  writeFileSync(`${path}.new`, text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
  renameSync(`${path}.new`, path);
  say(`Wrote ${path}`);
}

function remove(path: string): void {
  if (!lookAt(path)) return;
  if (!isOurs(path)) return complain(`${path} was not written by dozefs install, and stays`);
  rmSync(path);
  say(`Removed ${path}`);
}

export async function install({ root = '/', undo }: { root?: string; undo?: boolean }): Promise<void> {
  if (root === '' || !statSync(root, { throwIfNoEntry: false })?.isDirectory())
    throw new DozeError('ENOTDIR', `--root: "${root}" is not a directory`);
  // Each of udev and systemd gives these a meaning of its own.
  if (!undo && /["'$%\\\n]/.test(process.execPath + home))
    throw new DozeError(
      'EINVAL',
      `udev and systemd cannot run ${commandOf('dozefs.js').join(' ')}; install Node.js and dozefs under plainer paths`,
    );
  // A pool that cannot be mounted for want of the addon would otherwise show only at the next boot.
  if (!undo) await import('../../native/addon.js');
  try {
    for (const [name, text] of filesToInstall()) (undo ? remove : put)(join(root, name), text);
    const link = join(root, timerLink);
    rmSync(link, { force: true });
    if (undo) return;
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(`../${timer}`, link);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw code === 'EACCES' || code === 'EPERM' ? new DozeError(code, `${messageOf(error)}; run this as root`) : error;
  }
  if (existsSync(join(root, 'run/systemd/system'))) say(`To scrub before the next boot too: systemctl start ${timer}`);
}
