// Whatever is wrong with the flash cache, the pool mounts with a warning, and what the device holds is left alone.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hostedDevice, mountsWithWarning, unmountedPool } from '../support/flash.js';
import { mountTest, rootTest } from '../support/mount.js';

const MiB = 1 << 20;

for (const [fault, contents, warning] of [
  ['holds other data', Buffer.concat([Buffer.from('a thesis')], 8 * MiB), /flash holds other data/],
  ['has shrunk', Buffer.alloc(MiB), /flash is too small/],
]) {
  mountTest(`a flash cache that ${fault} is left untouched`, async (t) => {
    const pool = await unmountedPool(t);
    const flash = join(pool.folder, 'flash');
    writeFileSync(flash, contents);
    await mountsWithWarning(t, pool, flash, warning);
    t.true(readFileSync(flash).equals(contents));
  });
}

rootTest('a flash device that fails every read is left out', async (t) => {
  const { host, device } = await hostedDevice(t);
  await host.kill();
  await mountsWithWarning(t, await unmountedPool(t), device, /cannot read \/dev\/loop/);
});
