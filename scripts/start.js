// `npm start`: a pool of three sparse images under ./pool, mounted until Ctrl-C.
import { spawn, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const dozefs = fileURLToPath(new URL('../dist/bin/dozefs.js', import.meta.url));
const images = ['pool/disk1.img', 'pool/disk2.img', 'pool/disk3.img'];
const mountpoint = 'pool/mnt';

if (!images.some((image) => existsSync(image))) {
  mkdirSync(mountpoint, { recursive: true });
  const mkfs = spawnSync(process.execPath, [dozefs, 'mkfs', '--size', '4G', '--label', 'demo', ...images], {
    stdio: 'inherit',
  });
  if (mkfs.status !== 0) process.exit(1);
}
try {
  mkdirSync(mountpoint);
} catch (error) {
  if (error.code !== 'EEXIST') throw error;
}

const mount = spawn(process.execPath, [dozefs, 'mount', '-f', ...images, mountpoint], {
  stdio: ['ignore', 'pipe', 'inherit'],
});
// The first thing that `mount -f` prints says that the pool is usable.
mount.stdout.once('data', (mounted) => {
  console.log(`${mounted}
In another terminal, try:

  cp -a /usr/include ${mountpoint}/
  npx dozefs status ${mountpoint}
  npx dozefs where ${mountpoint}/include/stdio.h
  npx dozefs scrub ${mountpoint}

Ctrl-C unmounts. The files stay in pool/*.img for the next \`npm start\`.`);
  mount.stdout.pipe(process.stdout);
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => mount.kill('SIGTERM'));
mount.on('exit', (code) => (process.exitCode = code ?? 1));
