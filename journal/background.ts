// Starts the work that nobody asks for, and takes it up again when the disks change.
import type { Engine } from './engine.js';

export function startBackground(engine: Engine): void {
  const { chain, lifecycle, checkpointer, flawMover } = engine;
  const resume = (): void => {
    for (const part of [
      engine.rotation,
      engine.spareUpkeep,
      engine.sorter,
      engine.idleSorter,
      engine.lander,
      flawMover,
    ])
      part.resume();
  };
  // The disk may have held nodes, or their copies.
  chain.dropped.listen(() => lifecycle.clock.soon(resume));
  engine.stuck.fellSilent.listen((link) => (engine.spare.doubt(link), lifecycle.clock.soon(resume)));
  chain.fellSilent.listen((link) => engine.allocator.closeStreams((it) => it === link));
  chain.flawed.listen(() => flawMover.noteFlaw());
  // Later faults wait for a checkpoint that comes anyway.
  chain.faulted.listen(() => lifecycle.clock.soon(() => checkpointer.poke()));
  engine.timers.start();
  engine.power.start();
  engine.driveWatch.start();
  resume();
  engine.diskJobs.begin();
}

export function stopBackground({ lifecycle, power, driveWatch, timers }: Engine): void {
  void lifecycle.beginClosing();
  power.stop();
  driveWatch.stop();
  timers.stop();
}
