// Tells why a disk has spun up, from what the engine is doing at that moment.
import { DriveUse } from '../layout/disk/drive.js';
import { Member, pathOf } from '../layout/members/roster.js';
import { Link } from '../layout/pool/link.js';
import { Id } from './api/keys.js';
import { Wake } from './api/pool-admin.js';
import { Engine } from './engine.js';
import { Occasion } from './landing/landing-policy.js';

const reasons: Record<Occasion, string> = {
  full: 'it was filling up',
  age: 'its data had reached spare_age',
  window: 'it was drain_at',
  awake: 'the disks were awake',
  spare: 'the spare index needed it',
  command: 'dozefs clean',
};

function causeOf(engine: Engine, member: Member, use: DriveUse): [Wake['cause'], string?] {
  const { chain, jobs, lander, reader } = engine;
  if (use === 'foreign') return ['other-program'];
  if (member.drive.lastWakeCause !== null && reader.isReading(member.drive.lastWakeCause)) return ['read'];
  if (engine.array.witnesses.told) return ['fault'];
  if (jobs.status) return ['job', jobs.status.activity];
  if (lander.occasion) return ['landing', reasons[lander.occasion]];
  if (use === 'read' && engine.pins.isFetching) return ['pin'];
  if (engine.segmentCleaner.source || engine.sorter.target || engine.gatherer.target) return ['cleaning'];
  // Parity, or a mirror's partner, may be woken for a read that is another disk's.
  if (use !== 'write' && reader.oldestRead !== undefined) return ['read'];
  const has = ({ members }: Link): boolean => members.includes(member);
  if (use === 'read' && !engine.checkpointer.busy && chain.links.some((it) => has(it) && it.areas.indexBytes > 0))
    return ['lookup'];
  const isForSpare = engine.spare.isRefreshing || (engine.checkpointer.busy && !chain.commitLinks.some(has));
  return [isForSpare ? 'spare' : 'write'];
}

export function wakeOf(engine: Engine, member: Member, use: DriveUse): Wake {
  const [cause, detail = null] = causeOf(engine, member, use);
  const list =
    cause === 'read' ? ((member.drive.lastWakeCause as Id | null) ?? engine.reader.oldestRead ?? null) : null;
  return { wallMs: engine.lifecycle.clock.wallMs(), disk: pathOf(member), cause, detail, list };
}
