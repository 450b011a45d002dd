// A simulation builds and drops a whole engine for each crash. By default V8 then forgets the shapes of its objects,
// and spends as long on compiling the same functions again as on running them.
import { setFlagsFromString } from 'node:v8';

const flags = ['--retain-maps-for-n-gc=100000', '--no-flush-bytecode', '--interrupt-budget=1000000'];

export function tuneV8(): void {
  for (const flag of flags) setFlagsFromString(flag);
}
