// Replays one trace under each assumption about age, with and without flash, at each `idle` and `max_awake`.
import { replay, storePool, type Outcome } from './replay.js';
import { makeTrace, type AgeingName, type TraceShape } from './trace.js';

export interface EnergyPlan {
  readonly shape: TraceShape;
  readonly disks: number;
  readonly ageings: readonly AgeingName[];
  readonly maxAwakePercents: readonly number[];
  readonly cacheBytes: number;
  /** 0 is no flash. */
  readonly flashSizes: readonly number[];
  /** The first goes with each `max_awake`, and the others with the first of those. */
  readonly idles: readonly number[];
  readonly spinUpsPerDay: number;
}

export interface Point extends Outcome {
  readonly idleSeconds: number;
  readonly maxAwakePercent: number;
}

export interface Curve {
  readonly ageing: AgeingName;
  readonly flashBytes: number;
  readonly points: Point[];
}

export interface EnergyResults {
  readonly kind: 'energy';
  readonly command: string;
  readonly plan: EnergyPlan;
  readonly curves: Curve[];
}

export async function sweep(plan: EnergyPlan, onPoint?: (curve: Curve, point: Point) => void): Promise<Curve[]> {
  const { cacheBytes, idles, maxAwakePercents, spinUpsPerDay } = plan;
  const settings = [
    ...maxAwakePercents.map((maxAwakePercent) => ({ idleSeconds: idles[0], maxAwakePercent })),
    ...idles.slice(1).map((idleSeconds) => ({ idleSeconds, maxAwakePercent: maxAwakePercents[0] })),
  ];
  const trace = makeTrace(plan.shape);
  const curves: Curve[] = [];
  for (const ageing of plan.ageings) {
    const pool = await storePool(trace, ageing, plan.disks);
    for (const flashBytes of plan.flashSizes) {
      const curve: Curve = { ageing, flashBytes, points: [] };
      for (const setting of settings) {
        const options = { cacheBytes, spinUpsPerDay, ...setting };
        const point = { ...setting, ...(await replay(trace, pool, options, flashBytes)) };
        curve.points.push(point);
        onPoint?.(curve, point);
      }
      curves.push(curve);
    }
  }
  return curves;
}
