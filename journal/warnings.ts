// What an administrator should see to before it becomes a fault.
import { remedy, type Warning } from '../layout/base/problem.js';
import { pathOf } from '../layout/members/roster.js';
import { isTrusted } from '../layout/members/state.js';
import { scrubOverdueMs } from './admin/scrub-pass.js';
import type { Engine } from './engine.js';

const dayMs = 86_400_000;

export function* warningsOf({ chain, anchors }: Engine): Generator<Warning> {
  for (const member of chain.members.filter(isTrusted)) {
    const disk = pathOf(member);
    if (member.drive.sluggishness.isSlow) {
      const message = `${disk} has become slow, as disks do before they fail. If it stays so, run dozefs disk replace MOUNTPOINT ${disk} NEW`;
      yield { code: 'disk-slow', message, remedies: [remedy.replace({ old: disk })] };
    }
  }
  const ageMs = chain.host.clock.wallMs() - anchors.scrubProgress.checkedSinceMs;
  if (ageMs > scrubOverdueMs) {
    const message = `Some data has not been checked for ${Math.floor(ageMs / dayMs)} days; run dozefs scrub MOUNTPOINT`;
    yield { code: 'scrub-overdue', message, remedies: [remedy.scrub] };
  }
}
