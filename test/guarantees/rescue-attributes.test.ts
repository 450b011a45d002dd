// A rescue gives a file its attributes back, or says which of them the target would not take.
import test from 'ava';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { Copier } from '../../bin/rescue/copier.js';
import { O_PATH } from '../../bin/text/raw-arguments.js';
import { rootId } from '../../journal/api/keys.js';
import { getXattr } from '../../native/addon.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { rescued } from '../support/rescued.js';
import { scratchFolder } from '../support/scratch.js';
import { root } from '../support/simulated-pool.js';

test('the xattr of a symlink is restored or reported, and is not given to the file that it leads to', async (t) => {
  const pool = await DrivenPool.create();
  await pool.put('file', bytesOf(1, 9000));
  await pool.run(async () => {
    await pool.files.symlink(rootId, 'link', 'file', root);
    await pool.files.setxattr(await pool.inoOf('link'), 'trusted.label', 'x', 0);
  });
  await pool.close();
  const finds = await rescued(pool.disks, pool.host);

  const folder = scratchFolder(t);
  const remarks = [];
  const target = await open(folder);
  t.teardown(() => target.close());
  const copier = new Copier(target.fd, quietly, (outcome) => remarks.push(...outcome.remarks));
  for (const find of finds) await copier.copy({ ...find, parts: () => find.parts });
  await copier.finish();

  // Only root may set it, and not on every filesystem.
  if (remarks.some((it) => it.includes('xattr trusted.label'))) return t.pass();
  const link = await open(join(folder, 'link'), O_PATH | constants.O_NOFOLLOW);
  t.teardown(() => link.close());
  t.deepEqual(getXattr(`/proc/self/fd/${link.fd}`, 'trusted.label'), Buffer.from('x'));
  t.is(getXattr(join(folder, 'file'), 'trusted.label'), undefined);
});
