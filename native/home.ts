// Where the package lies. It is asked by name, since the programs run from bundles in another folder than their sources.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';

export const home = dirname(createRequire(import.meta.url).resolve('dozefs/package.json'));
