// Faults to plant in the source, one at a time, to show that the tests can find them. `npm run plant` does that.
import { disks } from './areas/disks.js';
import { encryption } from './areas/encryption.js';
import { landing } from './areas/landing.js';
import { parity } from './areas/parity.js';
import { rescue } from './areas/rescue.js';
import { snapshots } from './areas/snapshots.js';
import { space } from './areas/space.js';
import type { Fault } from './fault.js';

export const faults: Fault[] = [...parity, ...disks, ...landing, ...snapshots, ...rescue, ...space, ...encryption];
