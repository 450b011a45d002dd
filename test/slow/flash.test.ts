// A flash device that is held or hung delays the mount for a few seconds only.
import { hostedDevice, mountsWithWarning, unmountedPool } from '../support/flash.js';
import { mountedPool, mountTest, rootTest, tryRun, until } from '../support/mount.js';

mountTest('a flash cache that another program holds is left out', async (t) => {
  const other = await mountedPool(t, { disks: 1, size: '16M' });
  await mountsWithWarning(t, await unmountedPool(t), other.disks[0], /is in use/);
});

rootTest('a flash device that hangs is left out, and let go when it answers', async (t) => {
  const { host, device } = await hostedDevice(t);
  const pool = await unmountedPool(t);
  host.signal('SIGSTOP');
  try {
    await mountsWithWarning(t, pool, device, /has not answered/);
    // The daemon still waits for the device, and that must not hold the pool's disks.
    await pool.umount();
    await pool.mount();
    t.is(await pool.sh('tail -n 1 f'), '50000');
  } finally {
    host.signal('SIGCONT');
  }
  const opensAlone = ['-c', `import os; os.open("${device}", os.O_RDONLY | os.O_EXCL)`];
  await until('the device to be free', async () => (await tryRun('python3', opensAlone)).status === 0);
});
