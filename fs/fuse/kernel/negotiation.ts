// What the driver asks of the kernel at INIT.
import { maxTransferBytes } from '../../../journal/api/logical-disk.js';
import { DozeError } from '../../../layout/base/errors.js';
import { Feature, majorVersion, oldestMinorVersion } from './protocol.js';
import type { Agreement } from './replies.js';
import type { decodeInit } from './requests.js';

/**
 * Every feature that protocol.ts names. Left out on purpose:
 * - the writeback cache, under which ENOSPC would come after `write` had returned;
 * - asynchronous direct I/O, under which the kernel neither syncs after an O_DSYNC write nor drops the pages that
 *   were read beside it. We could sync, but not drop: that waits for page locks that only our replies release, so a
 *   daemon killed meanwhile would never exit, and never free its disks;
 * - O_TRUNC within OPEN, which would empty a file before the kernel has decided whether it may;
 * - listings without attributes where the kernel sees fit. `find` and `rm` list first, and would then ask for each name;
 * - remote locks, as the kernel's own are right for a filesystem with one mount;
 * - automatic invalidation, as nothing changes a file behind the kernel's back.
 */
const wantedFeatures = Object.values(Feature).reduce((all, feature) => all | feature, 0);
/** At the default of 12, read-ahead that waits for one disk to spin up would stall the reads of all the others. */
const maxBackground = 256;
const smallestPageBytes = 4096;

export function negotiate(offer: ReturnType<typeof decodeInit>): Agreement {
  if (offer.major !== majorVersion || offer.minor < oldestMinorVersion) {
    throw new DozeError('EPROTO', `this kernel speaks FUSE ${offer.major}.${offer.minor}; use Linux 4.20 or later`);
  }
  return {
    minor: offer.minor,
    features: offer.features & wantedFeatures,
    maxReadaheadBytes: offer.maxReadaheadBytes,
    maxBackground,
    congestionThreshold: (maxBackground * 3) / 4,
    maxWriteBytes: maxTransferBytes,
    maxPages: maxTransferBytes / smallestPageBytes,
  };
}
