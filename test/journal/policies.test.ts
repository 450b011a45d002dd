// The pure choices: which disk sleeps, which log takes a record, which segment is cleaned.
import test from 'ava';
import { bestVictims, chooseOffer } from '../../journal/policies/cleaner-policy.js';
import { coldestLog, logsToDrain, nearestLog, roomIn } from '../../journal/space/log-policy.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { Use } from '../../layout/pool/areas.js';
import { chooseSleepers } from '../../layout/power/power-policy.js';

const body = { asleep: false, head: false, needed: false, idleMs: 0, heat: 0, shortNaps: 0, recentSpinUps: 0 };
const head = { head: true, idleMs: 1e9 };
const rested = (heat) => ({ idleMs: 5000, heat });

for (const [promise, disks, options, sleepers] of [
  ['a body disk sleeps after `idle`', [head, { idleMs: 599_999 }, { idleMs: 600_000 }], {}, [2]],
  ['idle=0 stops none', [head, { idleMs: 1e9 }], { idleSeconds: 0, maxAwakePercent: 1 }, []],
  ['head_idle stops the head', [head, {}], { headIdleSeconds: 60 }, [0]],
  ['a needed disk stays awake', [{ idleMs: 1e9, needed: true }], { maxAwakePercent: 1 }, []],
  ['a sleeping disk is not stopped again', [{ idleMs: 1e9, asleep: true }], {}, []],
  ['the busiest stay awake', [rested(1), head, rested(9), rested(5)], { maxAwakePercent: 50 }, [0, 3]],
  ['max_awake never stops the head', [head, rested(9)], { maxAwakePercent: 1 }, [1]],
  ['a burst of reads may finish', [head, { idleMs: 4999 }], { maxAwakePercent: 50 }, []],
  ['sleepers leave their share to others', [head, rested(1), { asleep: true }], { maxAwakePercent: 67 }, []],
  ['short naps double the wait', [1, 2, 3].map((shortNaps) => ({ shortNaps, idleMs: 1_200_000 })), {}, [0, 1]],
  ['the back-off has a limit', [{ shortNaps: 99, idleMs: 16 * 600_000 }], {}, [0]],
  ['a spent budget keeps a disk awake', [23, 24].map((recentSpinUps) => ({ recentSpinUps, idleMs: 1e9 })), {}, [0]],
]) {
  test(`power: ${promise}`, (t) => {
    const activities = disks.map((disk) => ({ ...body, ...disk }));
    t.deepEqual(chooseSleepers(activities, { ...layoutDefaults, ...options }).sort(), sleepers);
  });
}

const logsOf = (cursors) => cursors.map((cursor, area) => ({ area, start: 1000 * area, cursor, oDurBytes: 0 }));

test('logs: a record goes to the usable cursor nearest the arm', (t) => {
  const logs = logsOf([90, 0, 0]);
  for (const [arm, unusable, area] of [
    [0, [], 0],
    [540, [], 0],
    [550, [], 1],
    [9999, [], 2],
    [1000, [1], 0],
    [1000, [0, 1, 2], undefined],
  ]) {
    t.is(nearestLog(logs, arm, (log) => !unusable.includes(log.area))?.area, area, `arm at ${arm}`);
  }
  t.deepEqual([roomIn(logs[0], 100), roomIn({ ...logs[0], resetting: true }, 100)], [10, 0]);
});

test('logs: a swap goes to the empty log farthest from the arm', (t) => {
  const logs = logsOf([0, 0, 0, 5]);
  const coldest = (arm, unusable = []) => coldestLog(logs, arm, (log) => !unusable.includes(log.area))?.area;
  t.deepEqual([coldest(0), coldest(3000), coldest(0, [2]), coldest(0, [0, 1, 2])], [2, 0, 1, undefined]);
});

test('logs: the most room for the least copying is drained first, and O_DUR data only when asked', (t) => {
  const logs = logsOf([100, 100, 100, 20, 100]);
  logs[4].oDurBytes = 1;
  const order = (withODur) => logsToDrain({ logs, live: [0, 80, 10, 10, 2] }, withODur).map((log) => log.area);
  t.deepEqual(order(false), [2, 1, 3]);
  t.deepEqual(order(true), [4, 2, 1, 3]);
});

test('cleaner: victims go by cost and benefit, or by emptiness when pressed', (t) => {
  const areas = {
    geometry: { segmentBytes: 100 },
    use: [Use.log, Use.index, Use.data, Use.data, Use.data, Use.data, Use.data],
    live: [1, 1, 0, 20, 60, 60, 99],
    born: [0, 0, 0, 100, 0, 99, 0],
  };
  for (const [criteria, victims] of [
    [{}, [4, 3, 5]],
    [{ now: undefined, count: 1 }, [3]],
    [{ count: 1 }, [4]],
    [{ minDeadShare: 0.5 }, [3]],
    [{ usable: (area) => area !== 4 }, [3, 5]],
  ]) {
    const chosen = bestVictims(areas, { count: 9, minDeadShare: 0.04, now: 100, usable: () => true, ...criteria });
    t.deepEqual(
      chosen.map(({ area }) => area),
      victims,
    );
  }
});

test('cleaner: an awake body link comes first, and a waiting writer waits for no spin-up', (t) => {
  const offers = {
    head: { head: true, asleep: false, deadShare: 0.9 },
    asleep: { head: false, asleep: true, deadShare: 0.8 },
    awake: { head: false, asleep: false, deadShare: 0.2 },
    meagre: { head: false, asleep: false, deadShare: 0.05 },
  };
  for (const [names, pressed, winner] of [
    [['head', 'asleep', 'awake'], false, 'awake'],
    [['head', 'asleep', 'awake'], true, 'awake'],
    [['head', 'asleep'], false, 'asleep'],
    [['head', 'asleep'], true, 'head'],
    [['meagre', 'head'], false, 'head'],
    [['meagre'], false, 'meagre'],
  ]) {
    const given = names.map((name) => offers[name]);
    t.is(chooseOffer(given, pressed), offers[winner], `${names} ${pressed}`);
  }
});
