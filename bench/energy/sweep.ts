// Replays one trace under each assumption about age, with and without flash, at each `max_awake`.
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
  readonly idleSeconds: number;
  readonly spinUpsPerDay: number;
}

export interface Point extends Outcome {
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
  const { cacheBytes, idleSeconds, spinUpsPerDay } = plan;
  const trace = makeTrace(plan.shape);
  const curves: Curve[] = [];
  for (const ageing of plan.ageings) {
    const pool = await storePool(trace, ageing, plan.disks);
    for (const flashBytes of plan.flashSizes) {
      const curve: Curve = { ageing, flashBytes, points: [] };
      for (const maxAwakePercent of plan.maxAwakePercents) {
        const options = { cacheBytes, idleSeconds, spinUpsPerDay, maxAwakePercent };
        const point = { maxAwakePercent, ...(await replay(trace, pool, options, flashBytes)) };
        curve.points.push(point);
        onPoint?.(curve, point);
      }
      curves.push(curve);
    }
  }
  return curves;
}
