// For tests of pools with a landing device.
import { pinXattr } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { DrivenPool, quietly } from './driven-pool.js';
import { MiB, root } from './simulated-pool.js';

export const create = ({ helpers = {}, format = {}, options = {}, sizes = [64 * MiB, 64 * MiB] } = {}) =>
  DrivenPool.create({
    sizes,
    format,
    helpers: { landing: 32 * MiB, ...helpers },
    options: { idleSeconds: 30, ...options },
  });

export const clean = (pool) => pool.run(() => pool.admin.clean(false, quietly));

export const makePinned = (pool, name) =>
  pool.run(async () => pool.files.setxattr((await pool.files.mkdir(rootId, name, 0o755, root)).ino, pinXattr, '1', 0));
