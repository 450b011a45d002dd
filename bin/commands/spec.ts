// What the table of commands says of each.
import type { OptionValues } from 'commander';
import { Parser } from '../text/parse.js';

export interface Flag {
  /** In commander's notation. */
  usage: string;
  help: string;
  parse?: Parser<number>;
  repeats?: boolean;
  conflicts?: string[];
}

export interface CommandSpec {
  /** One word, or two for a command of a group. */
  name: string;
  /** As the manual shows them: [OPTIONAL] and MANY... */
  operands: string;
  summary: string;
  flags: Flag[];
  /** May return an exit code. */
  run(operands: string[], flags: OptionValues): Promise<number | void>;
}
