// Picks seeds by what they draw, so that a test keeps its purpose when the draw or the engine changes.
import { Random } from '../support/random.js';
import { drawScenario, type Scenario } from './scenario.js';

export function* seedsThatDraw(isWanted: (scenario: Scenario) => boolean, first = 1): Generator<number, never> {
  for (let seed = first; ; seed++) if (isWanted(drawScenario(new Random(seed)))) yield seed;
}
