// The part of the table of commands that deals with volumes.
import { Flag, CommandSpec } from './spec.js';

const json: Flag = { usage: '--json', help: 'print JSON' };
const yes: Flag = { usage: '-y, --yes', help: 'delete snapshots without asking' };

export const volumeCommands: readonly CommandSpec[] = [
  {
    name: 'volume create',
    operands: 'PATH',
    summary: 'make a directory with snapshots and quotas of its own',
    flags: [],
    run: async (operands) => (await import('./volumes.js')).create(operands),
  },
  {
    name: 'volume delete',
    operands: 'PATH',
    summary: 'delete a volume, with all its files and snapshots',
    flags: [yes],
    run: async (operands, flags) => (await import('./volumes.js')).remove(operands, flags),
  },
  {
    name: 'volume list',
    operands: 'MOUNTPOINT',
    summary: "list a pool's volumes; its root is one",
    flags: [json],
    run: async ([mountpoint], flags) => (await import('./volumes.js')).list(mountpoint, flags),
  },
  {
    name: 'snapshot create',
    operands: 'VOLUME [NAME]',
    summary: 'keep the volume as it is now, read-only, in VOLUME/.snapshots/NAME',
    flags: [],
    run: async (operands) => (await import('./snapshots.js')).create(operands),
  },
  {
    name: 'snapshot list',
    operands: 'VOLUME',
    summary: 'list its snapshots, with the space that each holds',
    flags: [json],
    run: async (operands, flags) => (await import('./snapshots.js')).list(operands, flags),
  },
  {
    name: 'snapshot delete',
    operands: 'VOLUME NAME...',
    summary: 'delete snapshots, and free what only they held',
    flags: [],
    run: async (operands) => (await import('./snapshots.js')).remove(operands),
  },
  {
    name: 'snapshot diff',
    operands: 'VOLUME NAME [NAME]',
    summary: 'list what has changed since a snapshot, or between two',
    flags: [{ usage: '--json', help: 'print a line of JSON for each change' }],
    run: async (operands, flags) => (await import('./snapshots.js')).diff(operands, flags),
  },
  {
    name: 'snapshot rollback',
    operands: 'VOLUME NAME',
    summary: 'undo every change since a snapshot, and delete the later ones',
    flags: [yes, { usage: '--accept-loss', help: 'although some of the data that it brings back cannot be read' }],
    run: async (operands, flags) => (await import('./snapshots.js')).rollback(operands, flags),
  },
  {
    name: 'snapshot keep',
    operands: 'VOLUME [RULES]',
    summary: "take and thin snapshots by rules such as hourly=24,daily=14, or 'none'; or show the rules",
    flags: [],
    run: async (operands) => (await import('./snapshots.js')).keep(operands),
  },
  {
    name: 'send',
    operands: 'VOLUME NAME',
    summary: 'write a snapshot to standard output, as a stream for receive',
    flags: [
      { usage: '--since <NAME>', help: 'only the changes since this snapshot, which the receiver has' },
      { usage: '--resume <TOKEN>', help: 'go on where an interrupted receive has said' },
    ],
    run: async (operands, flags) => (await import('./transfer.js')).send(operands, flags),
  },
  {
    name: 'receive',
    operands: 'VOLUME',
    summary: 'take a stream from standard input; a whole one creates VOLUME',
    flags: [
      { usage: '--token', help: 'only print what send --resume needs, if a transfer is unfinished' },
      { usage: '--abort', help: 'only free what has arrived of an unfinished transfer', conflicts: ['token'] },
    ],
    run: async (operands, flags) => (await import('./transfer.js')).receive(operands, flags),
  },
  {
    name: 'quota set',
    operands: 'VOLUME SIZE|none',
    summary: 'limit the data in a volume',
    flags: [
      { usage: '--user <USER>', help: "only that of this user's files" },
      { usage: '--group <GROUP>', help: "only that of this group's files", conflicts: ['user'] },
    ],
    run: async (operands, flags) => (await import('./quotas.js')).set(operands, flags),
  },
  {
    name: 'quota list',
    operands: 'VOLUME',
    summary: 'show its quotas, and how much of each is used',
    flags: [json],
    run: async (operands, flags) => (await import('./quotas.js')).list(operands, flags),
  },
];
