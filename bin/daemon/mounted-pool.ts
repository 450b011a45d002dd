// The life of one mount, in the daemon: open the pool, serve it until the kernel lets go or a signal comes, close it.
// However it ends, the pool is closed before anyone is told that it has been.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { checkMountable } from '../../fs/fuse/mounting.js';
import { serve, type ServeOptions, type Session } from '../../fs/fuse/serve.js';
import { openPool, type PoolPlan } from '../../fs/open-pool.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import { hdparmPower } from '../../layout/system/hdparm.js';
import { askSmart } from '../../layout/system/smart.js';
import { systemHost } from '../../layout/system/system-host.js';
import { addon } from '../../native/addon.js';
import { makeControlFolder } from '../control/folder.js';
import { closingSteps } from '../control/messages.js';
import { ControlServer, type Handler } from '../control/server.js';
import { isVolumeRequest } from '../control/volume-messages.js';
import { mountAt } from '../mounts/mount-table.js';
import { watchHealth } from './alerts.js';
import { withFlash } from './flash-device.js';
import type { MountPlan } from './launch.js';
import { PoolRequests } from './pool-requests.js';
import { mannersOf, Remounter } from './remounter.js';
import { warmUp } from './warm-up.js';

export interface Reporter {
  log(message: string): void;
  warn(message: string): void;
  mounted(): void;
}

/** After a signal, how long programs that still use the mount get to finish. */
const graceMs = 2000;

function planOf({ disks: paths, settings }: MountPlan, key: Buffer | undefined, host: Host): PoolPlan {
  const { flashPath, flashBytes, hdparm = 'hdparm' } = settings;
  return {
    paths,
    settings: { ...settings, ...hdparmPower(hdparm), smart: askSmart, hasUsers: settings.allowOther, key },
    manners: mannersOf(settings),
    fallsBack: true,
    withFlash: flashPath ? (open) => withFlash(flashPath, flashBytes, host, open) : undefined,
  };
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
    const warming = settings.warmUp === false ? undefined : warmUp(host);
    const key = plan.secret === undefined ? undefined : Buffer.from(plan.secret, 'latin1');
    delete plan.secret;
    const pool = await openPool(planOf(plan, key, host), host).finally(() => key?.fill(0));
    const { journal, files } = pool;
    let remounter: Remounter | undefined;
    let closing: Promise<void> | undefined;
    const close = (): Promise<void> => (closing ??= Promise.resolve(remounter?.close()).then(pool.close));
    try {
      await warming;
      const requests = new PoolRequests(journal, files, mountpoint, log);
      const session = await serve(files, mountpoint, {
        ...options,
        readOnly: files.readOnly,
        onRequest: (...asked) => requests.volumes.answerUser(...asked),
        requesters: requests.requesters,
        uuid: journal.admin.status().uuid,
      });
      // Not sooner: under an automount, only systemd's process group may reach the mountpoint.
      if (!plan.foreground) addon.leaveSession();
      const device = mountAt(mountpoint)?.device;
      if (device === undefined) throw new DozeError('ENODEV', `${mountpoint} was unmounted as it started`);
      const unmounted = untilUnmounted(session, () => mountAt(mountpoint)?.device === device, stop, reporter);
      remounter = new Remounter(journal, files, { mountpoint, device, settings }, log);
      const handle: Handler = async (request, progress, channel) => {
        if (request.command !== 'await-close') {
          if (closing) throw new DozeError('EBUSY', `${mountpoint} is being unmounted`);
          if (request.command === 'remount') return remounter!.remount([request.options]).then(() => null);
          if (isVolumeRequest(request)) return requests.volumes.answer(request, progress, channel);
          const wasStranded = request.command === 'replace' && journal.readOnly;
          return requests
            .answer(request, progress)
            .finally(() => wasStranded && !journal.readOnly && remounter!.followPool());
        }
        progress(closingSteps.serving, 0, 0);
        await unmounted;
        progress(closingSteps.closing, 0, 0);
        return close().then(() => null);
      };
      await control.publish(device, handle);
      reporter.mounted();
      files.volumes.schedule.start();
      const { onHealth } = settings;
      const stopWatching = onHealth
        ? watchHealth(onHealth, () => ({ ...journal.admin.status(), mountpoint }), log)
        : undefined;
      await unmounted;
      stopWatching?.();
    } finally {
      await close();
    }
  } finally {
    // Work that the closed pool has cut short must not hold the daemon.
    await Promise.race([control.close(), pause(graceMs)]);
  }
}
