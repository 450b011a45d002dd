// What an administrator should see to before it becomes a fault.
import { dayMs } from '../layout/base/host.js';
import { remedy, type Warning } from '../layout/base/problem.js';
import { pathOf, type Member } from '../layout/members/roster.js';
import { isTrusted } from '../layout/members/state.js';
import { scrubOverdueMs } from './admin/scrub-pass.js';
import type { Engine } from './engine.js';

/** A cable that was knocked gives a few. */
const ailingErrors = 10;
const nearlyFullShare = 0.05;

function* ofMember(member: Member): Generator<Warning> {
  const { drive, seat } = member;
  const disk = pathOf(member);
  const about = (code: Warning['code'], what: string, unless = ''): Warning => ({
    code,
    message: `${disk} ${what}. ${unless}${unless ? 'r' : 'R'}un dozefs disk replace MOUNTPOINT ${disk} NEW`,
    remedies: [remedy.replace({ old: disk })],
  });
  const { passed = true, pendingSectors = 0 } = drive.smart ?? {};
  if (!passed) yield about('smart-failing', 'is about to fail, according to SMART');
  const errors = seat.faults.read + seat.faults.write + seat.faults.checksum;
  if (errors >= ailingErrors)
    yield about(
      'disk-ailing',
      `has had ${errors} errors`,
      'If a cable was the cause, dozefs clear forgets them. Otherwise ',
    );
  else if (pendingSectors)
    yield about(
      'disk-ailing',
      `has sectors that it cannot read (${pendingSectors}), according to SMART`,
      'If they stay after a scrub, ',
    );
  if (drive.sluggishness.isSlow)
    yield about('disk-slow', 'has become slow, as disks do before they fail', 'If it stays so, ');
}

export function* warningsOf({ chain, anchors, budget, pins, store }: Engine): Generator<Warning> {
  for (const member of chain.members.filter(isTrusted)) yield* ofMember(member);
  const { freeBytes, totalBytes } = budget.space();
  if (freeBytes < nearlyFullShare * totalBytes) {
    const message = `The pool is over ${100 * (1 - nearlyFullShare)}% full; delete files or add a disk`;
    yield { code: 'nearly-full', message, remedies: [remedy.add, remedy.delete] };
  }
  if (chain.landing && chain.writable && pins.bytes > (store.flash?.capacityBytes ?? 0)) {
    const message = store.flash?.broken
      ? 'The flash cache is off after errors, so reading what is pinned wakes a disk; check the SSD, and mount again'
      : 'More is pinned than flash has room for, so reading some of it wakes a disk; see dozefs pin --off';
    yield { code: 'too-much-pinned', message, remedies: [] };
  }
  const ageMs = chain.host.clock.wallMs() - anchors.scrubProgress.checkedSinceMs;
  if (ageMs > scrubOverdueMs) {
    const message = `Some data has not been checked for ${Math.floor(ageMs / dayMs)} days; run dozefs scrub MOUNTPOINT`;
    yield { code: 'scrub-overdue', message, remedies: [remedy.scrub] };
  }
}
