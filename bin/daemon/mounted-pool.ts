// The life of one mount, in the daemon: open the pool, serve it until the kernel lets go or a signal comes, close it.
// However it ends, the pool is closed before anyone is told that it has been.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { FileSystem } from '../../fs/filesystem.js';
import { serve, type ServeOptions, type Session } from '../../fs/fuse/serve.js';
import { checkMountable } from '../../fs/fuse/mounting.js';
import { openJournal } from '../../journal/open.js';
import { closeDisks, openDisks } from '../../layout/system/disk-paths.js';
import type { Disk } from '../../layout/disk/disk.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { hdparmPower } from '../../layout/system/hdparm.js';
import type { Host } from '../../layout/base/host.js';
import { systemHost } from '../../layout/system/system-host.js';
import { makeControlFolder } from '../control/folder.js';
import { closingSteps } from '../control/messages.js';
import { ControlServer, type Handler } from '../control/server.js';
import type { MountPlan } from './launch.js';
import { withFlash } from './flash-device.js';
import { mountAt } from '../mounts/mount-table.js';
import { PoolRequests } from './pool-requests.js';
import { mannersOf, Remounter } from './remounter.js';

export interface Reporter {
  log(message: string): void;
  warn(message: string): void;
  mounted(): void;
}

type Journal = Awaited<ReturnType<typeof openJournal>>;

/** After a signal, how long programs that still use the mount get to finish. */
const graceMs = 2000;

async function openPool({ disks: paths, settings }: MountPlan, host: Host): Promise<Journal> {
  const { readOnly = false, degraded, flashPath, flashBytes, hdparm = 'hdparm' } = settings;
  const skip = (error: unknown): void => host.warn(`${messageOf(error)}; going on without it`);
  const protections: string[] = [];
  const onProtected = (error: unknown): void => void protections.push(messageOf(error));
  const disks = await openDisks(paths, { readOnly, onUnavailable: degraded ? skip : undefined, onProtected });
  // A disk that has locked itself can be replaced only in a writable pool, which takes it for one whose writes fail.
  const othersAreWritable = protections.length < disks.length;
  const fallsBack = protections.length > 0 && !(degraded && othersAreWritable);
  const advice = othersAreWritable ? '; -o degraded writes to the other disks' : '';
  for (const why of protections) host.warn(fallsBack ? `${why}, so the pool is mounted read-only${advice}` : why);
  const open = (flash?: Disk): Promise<Journal> =>
    openJournal(disks, { ...settings, readOnly: readOnly || fallsBack, flash, ...hdparmPower(hdparm) }, host);
  try {
    if (disks.length === 0) throw new DozeError('ENOENT', 'none of the disks could be opened');
    return await (flashPath ? withFlash(flashPath, flashBytes, host, open) : open());
  } catch (error) {
    await closeDisks(disks);
    throw error;
  }
}

async function untilUnmounted(
  session: Session,
  isInPlace: () => boolean,
  stop: AbortSignal,
  { warn }: Reporter,
): Promise<void> {
  const ended = session.ended.then(() => 'ended');
  if ((await Promise.race([ended, stop.aborted || once(stop, 'abort')])) === 'ended') return;
  // Someone else may have detached this mount, and put another in its place.
  if (isInPlace()) await session.unmount(true).catch((error: unknown) => warn(messageOf(error)));
  if ((await Promise.race([ended, pause(graceMs)])) !== 'ended') warn('stopping although the mount is still in use');
}

export async function runMount(plan: MountPlan, stop: AbortSignal, reporter: Reporter): Promise<void> {
  const { mountpoint, settings } = plan;
  const { warn, log } = reporter;
  const options: ServeOptions = { driver: 'kernel', ...settings, source: plan.disks.join(':'), warn };
  await checkMountable(mountpoint, options);

  const host = systemHost(warn);
  const control = await ControlServer.bind(makeControlFolder());
  try {
    const journal = await openPool(plan, host);
    let files: FileSystem | undefined;
    let remounter: Remounter | undefined;
    let closing: Promise<void> | undefined;
    const close = (): Promise<void> =>
      (closing ??= Promise.resolve(remounter?.close())
        .then(() => files?.close())
        .finally(() => journal.admin.close()));
    try {
      files = await FileSystem.open(journal, host.clock, { ...mannersOf(settings), warn });
      const session = await serve(files, mountpoint, { ...options, readOnly: files.readOnly });
      const device = mountAt(mountpoint)?.device;
      if (device === undefined) throw new DozeError('ENODEV', `${mountpoint} was unmounted as it started`);
      const unmounted = untilUnmounted(session, () => mountAt(mountpoint)?.device === device, stop, reporter);
      const requests = new PoolRequests(journal, files, mountpoint, log);
      remounter = new Remounter(journal, files, { mountpoint, device, settings }, log);
      const handle: Handler = async (request, progress) => {
        if (request.command !== 'await-close') {
          if (closing) throw new DozeError('EBUSY', `${mountpoint} is being unmounted`);
          if (request.command === 'remount') return remounter!.remount([request.options]).then(() => null);
          return requests.answer(request, progress);
        }
        progress(closingSteps.serving, 0, 0);
        await unmounted;
        progress(closingSteps.closing, 0, 0);
        return close().then(() => null);
      };
      await control.publish(device, handle);
      reporter.mounted();
      await unmounted;
    } finally {
      await close();
    }
  } finally {
    // Work that the closed pool has cut short must not hold the daemon.
    await Promise.race([control.close(), pause(graceMs)]);
  }
}
