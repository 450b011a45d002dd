// The states that a pool has been in, for judging one that has gone back in time with the user's leave.
import type { Ino } from '../../fs/base/types.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { Contents } from './contents.js';
import { Model, type Found, type Moment } from './model.js';

interface Checkpoint {
  readonly generation: number;
  readonly model: Model;
  readonly moment: Moment;
}

export class History {
  private readonly checkpoints: Checkpoint[] = [];
  /** The generations of those that had no file data on a landing link. */
  readonly whole = new Set<number>();

  /** Follows a mount. The checkpoints of its recovery hold what `model` starts from. */
  follow(pool: SimulatedPool, model: Model): void {
    const { index, anchors, chain } = pool.journal.engine;
    const note = (generation: number) => this.checkpoints.push({ generation, model, moment: model.now });
    note(anchors.inForce.generation + 0.5);
    const freeze = index.freeze.bind(index);
    index.freeze = () => {
      const generation = anchors.inForce.generation + 1;
      note(generation);
      if (chain.landing?.areas.dataBytes === 0) this.whole.add(generation);
      return freeze();
    };
  }

  /** Why `found` is not what the checkpoint of `generation`, or a later one, held. Undefined if it is. */
  objectionSince(generation: number, found: Found): string | undefined {
    const inForce = this.checkpoints.findLast((it) => it.generation <= generation)?.generation ?? 0;
    return objectionTo(
      found,
      this.checkpoints.filter((it) => it.generation >= inForce),
    );
  }

  /** What a file has held, in each mount that knew its number. */
  livesOf(ino: Ino): Contents[] {
    const models = [...new Set(this.checkpoints.map(({ model }) => model))];
    return models.flatMap((model) => (model.knows(ino) ? model.contentsOf(ino) : []));
  }

  /** The same for any state at all, whatever had been synced. */
  objectionEver(found: Found): string | undefined {
    const models = [...new Set(this.checkpoints.map(({ model }) => model))];
    return objectionTo(
      found,
      models.flatMap((model) => model.everyMoment.map((moment) => ({ model, moment }))),
    );
  }
}

function objectionTo(found: Found, states: Omit<Checkpoint, 'generation'>[]): string | undefined {
  const { digest } = new Model({ ...found, data: new Map() }).now;
  let objection = `its names and attributes are those of none of ${states.length} earlier states`;
  for (const { model, moment } of states.filter((it) => it.moment.digest === digest)) {
    objection = model.objectionAt(moment, found);
    if (!objection) break;
  }
  return objection;
}
