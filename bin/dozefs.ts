#!/usr/bin/env node
// The `dozefs` command: reads the command line, and reports any failure as one sentence.
import { Command, Option } from 'commander';
import { DozeError, messageOf } from '../layout/base/errors.js';
import { about, commands, groups } from './commands/table.js';
import { mountOptions, usageOf } from './mounts/mount-options.js';
import { complain } from './text/text.js';
import { version } from './text/version.js';
import { Flag, CommandSpec } from './commands/spec.js';

function optionOf({ usage, help, parse, repeats, conflicts = [] }: Flag): Option {
  const option = new Option(usage, help).conflicts(conflicts);
  if (repeats) return option.argParser((text, earlier: string[] = []) => [...earlier, text]);
  if (!option.required) return option;
  return option.argParser((text, earlier?: string | number) => {
    if (earlier !== undefined) throw new DozeError('EINVAL', `${option.long} is given twice, and takes one value`);
    if (!parse) return text;
    try {
      return parse(text);
    } catch (error) {
      throw new DozeError('EINVAL', `${option.long}: ${messageOf(error)}`);
    }
  });
}

function checkOperands({ name, operands: usage }: CommandSpec, operands: string[]): void {
  const words = usage.split(/ (?![^[]*\])/).filter(Boolean);
  const least = words.filter((word) => !word.startsWith('[')).length;
  const most = usage.includes('...') ? Infinity : words.length;
  const fault = operands.length < least ? 'too few arguments' : operands.length > most ? 'too many arguments' : '';
  if (fault) throw new DozeError('EINVAL', `${fault}; the usage is: dozefs ${name} ${usage}`);
  // An unset shell variable would otherwise stand for the current directory.
  if (operands.includes('')) throw new DozeError('EINVAL', 'an empty argument names no file');
}

function define(parent: Command, name: string, spec: CommandSpec): void {
  const command = parent.command(name).description(spec.summary).allowExcessArguments();
  command.usage(`${spec.flags.length > 0 ? '[options] ' : ''}${spec.operands}`);
  for (const flag of spec.flags) command.addOption(optionOf(flag));
  if (spec.name === 'mount') {
    const [help, width] = [command.createHelp(), Math.max(...mountOptions.map((option) => usageOf(option).length))];
    const rows = mountOptions.map((option) => help.formatItem(usageOf(option), width, option.help, help));
    command.addHelpText('after', ['', 'Mount options:', ...rows].join('\n'));
  }
  command.action(async () => {
    checkOperands(spec, command.args);
    process.exitCode = (await spec.run(command.args, command.opts())) ?? 0;
  });
}

const program = new Command('dozefs')
  .description(`dozefs is ${about}.`)
  .version(version)
  .configureHelp({ subcommandTerm: (command) => command.name() })
  .configureOutput({
    outputError: (text) =>
      complain(
        text
          .replace(/^error: /, '')
          .trimEnd()
          .replace('\n(Did', ' (did'),
      ),
  });
const groupNamed = (word: string): Command =>
  program.commands.find((it) => it.name() === word) ??
  program.command(word).usage('COMMAND ...').description(groups[word]);
for (const spec of commands) {
  const [first, second] = spec.name.split(' ');
  define(second ? groupNamed(first) : program, second ?? first, spec);
}

// `dozefs status | head -1` is no failure.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') process.exit(1);
    if (program.args.includes('--watch')) process.exit();
  });
}

try {
  // For a `fuse.dozefs` mount, mount(8) runs mount.fuse, and that runs `dozefs SOURCE MOUNTPOINT -o OPTIONS`.
  const [first, , third] = process.argv.slice(2);
  if (third === '-o' && !program.commands.some((command) => command.name() === first))
    await import('./mount.dozefs.js');
  else await program.parseAsync();
} catch (error) {
  complain(messageOf(error));
  process.exitCode = 1;
}
