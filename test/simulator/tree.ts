// The model of the namespace: POSIX on plain maps. Each operation says which errors apply, and what it does otherwise.
import { isVolumeRoot } from '../../fs/base/inos.js';
import { isDirectory } from '../../fs/base/modes.js';
import { RENAME_EXCHANGE, RENAME_NOREPLACE, type Ino } from '../../fs/base/types.js';
import { volumeOf } from '../../journal/api/keys.js';

export interface Node {
  readonly ino: Ino;
  mode: number;
  uid: number;
  nlink: number;
  readonly target: string;
  readonly entries: Map<string, Node>;
  readonly xattrs: Map<string, string>;
}

export function newNode(ino: Ino, mode: number, uid = 0, target = ''): Node {
  return { ino, mode, uid, nlink: 0, target, entries: new Map(), xattrs: new Map() };
}

/** All that a crash must preserve of a node, apart from its data. */
export function describe({ mode, uid, nlink, target, entries, xattrs }: Node): string {
  const names = [...entries].map(([name, node]) => `${name}=${node.ino}`).sort();
  const attributes = [...xattrs].map(([name, value]) => `${name}=${value}`).sort();
  return `mode ${mode.toString(8)} uid ${uid} links ${nlink} [${names}] {${attributes}} ${target}`;
}

const when = (condition: unknown, ...codes: string[]): string[] => (condition ? codes : []);

const holds = (top: Node, node: Node): boolean =>
  top === node || [...top.entries.values()].some((child) => holds(child, node));

export function refusalsToAdd(directory: Node, name: string): string[] {
  return [...when(directory.nlink === 0, 'ENOENT'), ...when(directory.entries.has(name), 'EEXIST')];
}

export function refusalsToLink(node: Node, directory: Node, name: string): string[] {
  return [
    ...refusalsToAdd(directory, name),
    ...when(volumeOf(node.ino) !== volumeOf(directory.ino), 'EXDEV'),
    ...when(isDirectory(node.mode), 'EPERM'),
    ...when(!node.nlink, 'ENOENT'),
  ];
}

export function refusalsToRemove(directory: Node, name: string, asDirectory: boolean): string[] {
  const node = directory.entries.get(name);
  if (!node) return ['ENOENT'];
  if (isDirectory(node.mode) !== asDirectory) return [asDirectory ? 'ENOTDIR' : 'EISDIR'];
  return isVolumeRoot(node.ino) ? ['EBUSY'] : when(node.entries.size, 'ENOTEMPTY');
}

export function refusalsToRename(from: Node, name: string, to: Node, newName: string, flags: number): string[] {
  const moved = from.entries.get(name);
  const other = to.entries.get(newName);
  if (volumeOf(from.ino) !== volumeOf(to.ino)) return ['EXDEV'];
  if (!moved || to.nlink === 0 || (!other && flags === RENAME_EXCHANGE)) return ['ENOENT'];
  if (other && flags === RENAME_NOREPLACE) return ['EEXIST'];
  if (moved === other) return [];
  const loops = when(holds(moved, to) || (flags === RENAME_EXCHANGE && holds(other!, from)), 'EINVAL');
  if (!other || flags === RENAME_EXCHANGE) return loops;
  return [...loops, ...refusalsToRemove(to, newName, isDirectory(moved.mode))];
}

/** These return the nodes that they changed. */
export function attach(directory: Node, name: string, node: Node): Node[] {
  directory.entries.set(name, node);
  node.nlink += isDirectory(node.mode) ? 2 : 1;
  if (isDirectory(node.mode)) directory.nlink++;
  return [directory, node];
}

export function detach(directory: Node, name: string): Node[] {
  const node = directory.entries.get(name);
  if (!node) return [];
  directory.entries.delete(name);
  node.nlink -= isDirectory(node.mode) ? 2 : 1;
  if (isDirectory(node.mode)) directory.nlink--;
  return [directory, node];
}

export function rename(from: Node, name: string, to: Node, newName: string, flags: number): Node[] {
  const moved = from.entries.get(name)!;
  const other = to.entries.get(newName);
  if (moved === other) return [];
  const changed = [...detach(from, name), ...detach(to, newName), ...attach(to, newName, moved)];
  return flags === RENAME_EXCHANGE ? [...changed, ...attach(from, name, other!)] : changed;
}
