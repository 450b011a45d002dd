// Index nodes in memory, up to a limit. Only verified nodes get in.
import { Announcement } from '../../layout/base/announcement.js';
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { succeeds } from '../../layout/disk/drive.js';
import { Cipher } from '../../layout/format/cipher.js';
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, maxNodeBytes, type Pointer } from '../../layout/format/pointer.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { Wait } from '../api/attempt.js';
import { nodeCopies } from '../format/copies.js';
import { Node } from '../format/node.js';
import type { SpareMap } from './spare-map.js';

const minCacheBytes = 8 * maxNodeBytes;
const intent = { priority: 'caller' } as const;

/** No copy of a node could be read and verified. */
export class LostNodeError extends DozeError {
  constructor(disks: string) {
    super(
      'EIO',
      `Every copy of an index node on ${disks} is damaged or unreadable. Check the disk and its cables; ` +
        'if that does not help, mount once with -o accept_loss to give up what the node held',
    );
  }
}

export class NodeCache {
  /** A node has no good copy, although its disks answer. */
  readonly lost = new Announcement();
  usedBytes = 0;
  /** How often every copy is read before a node counts as lost. A passing error should not fail a checkpoint. */
  readTries = 2;
  /** Used in place of nodes that have no good copy, as index-repair.ts decides. */
  readonly standIns = new Map<Address, Node>();

  private readonly nodes = new Map<Address, Node>();
  private readonly loading = new Map<Address, Promise<Node>>();
  /** Goes round the nodes, and evicts those not used since it last passed. */
  private hand = this.nodes.values();

  constructor(
    private readonly chain: Chain,
    private readonly spare: SpareMap,
    private readonly capacityBytes: number,
  ) {}

  /** May wait. */
  get(pointer: Pointer): Node {
    const node = this.peek(pointer);
    if (node) return node;
    throw new Wait(
      this.load(pointer).then((loaded) => {
        const held = this.peek(pointer) ?? loaded;
        held.holds++;
        this.add(held);
        return () => void held.holds--;
      }),
    );
  }

  async load(pointer: Pointer): Promise<Node> {
    const node = this.peek(pointer) ?? this.loading.get(pointer.address);
    if (node) return node;
    const unpin = this.chain.pin(pointer.address);
    const loading = this.read(pointer);
    this.loading.set(pointer.address, loading);
    try {
      this.add(await loading);
      return loading;
    } finally {
      this.loading.delete(pointer.address);
      unpin();
    }
  }

  /** Reads every copy, and repairs the bad ones. The caller pins the node's segment. */
  async recover(pointer: Pointer): Promise<Node> {
    const { link } = this.chain.placeOf(pointer.address, pointer.bytes);
    const copies = nodeCopies(link.geometry, pointer.address);
    for (let tries = 0; tries < this.readTries; tries++) {
      const stored = await link.recover(
        copies,
        pointer.bytes,
        (it) => isNodeOf(pointer, it, this.chain.cipher),
        intent,
      );
      if (stored) return Node.of(pointer, stored, this.chain.cipher);
    }
    const spliced = await splice(link, copies, pointer, this.chain.cipher);
    if (spliced) return Node.of(pointer, spliced, this.chain.cipher);
    const copy = await this.readCopy(pointer, true);
    if (!copy && !link.isLost) this.lost.make();
    if (!copy) throw new LostNodeError(link.name);
    await link.restore(copies, copy);
    return Node.of(pointer, copy, this.chain.cipher);
  }

  /** The spare's copy, if that is good. */
  async readCopy(pointer: Pointer, thorough: boolean): Promise<Buffer | undefined> {
    let copy: Buffer | undefined;
    for (const address of this.spare.copiesOf(pointer)) copy ??= await this.readCopyAt(address, pointer, thorough);
    return copy;
  }

  private async readCopyAt(address: Address, pointer: Pointer, thorough: boolean): Promise<Buffer | undefined> {
    const link = this.chain.link(linkNumberOf(address));
    if (!link) return undefined;
    const verify = (stored: Buffer): boolean => isNodeOf(pointer, stored, this.chain.cipher);
    const stored = await link.readBytes(offsetOf(address), pointer.bytes, intent);
    if (stored && verify(stored)) return stored;
    // A refresh may reuse that place meanwhile, so nothing is mended there.
    for (const side of thorough ? link.lastResorts : []) {
      const other = await link.readPatiently(offsetOf(address), pointer.bytes, { ...intent, side });
      if (other && verify(other)) return other;
    }
    return undefined;
  }

  cached(pointer: Pointer): Node | undefined {
    return this.nodes.has(pointer.address) ? this.peek(pointer) : undefined;
  }

  /** Keeps a node that has been verified, if that pushes out no other. */
  offer(pointer: Pointer, stored: Buffer): void {
    if (!this.nodes.has(pointer.address) && this.usedBytes + pointer.bytes <= this.capacityBytes)
      this.add(Node.of(pointer, stored, this.chain.cipher));
  }

  add(node: Node): void {
    this.drop(node.pointer);
    this.nodes.set(node.pointer.address, node);
    this.usedBytes += node.pointer.bytes;
    node.used = true;
    const limit = Math.max(minCacheBytes, this.capacityBytes);
    for (let steps = 2 * this.nodes.size; this.usedBytes > limit && steps > 0; steps--) {
      const next = this.hand.next();
      if (next.done) this.hand = this.nodes.values();
      else if (next.value.used) next.value.used = false;
      else if (next.value.holds === 0) this.drop(next.value.pointer);
    }
    // An iterator that stands still keeps every table that the map has outgrown alive.
    if (this.usedBytes < limit / 2) this.hand = this.nodes.values();
  }

  drop({ address }: Pointer): void {
    this.usedBytes -= this.nodes.get(address)?.pointer.bytes ?? 0;
    this.nodes.delete(address);
  }

  private peek(pointer: Pointer): Node | undefined {
    const node = this.nodes.get(pointer.address) ?? this.standIns.get(pointer.address);
    if (node?.pointer.checksum !== pointer.checksum || node.pointer.level !== pointer.level) return undefined;
    node.used = true;
    return node;
  }

  private async read(pointer: Pointer): Promise<Node> {
    const { link } = this.chain.placeOf(pointer.address, pointer.bytes);
    const copyAt = this.spare.isUnchanged(pointer) ? this.spare.copyOf(pointer) : undefined;
    const host = copyAt === undefined ? undefined : this.chain.link(linkNumberOf(copyAt));
    const copy = host?.whole && (host.role === 'meta' || !link.whole) && (await this.readCopy(pointer, false));
    if (copy) return Node.of(pointer, copy, this.chain.cipher);
    const node = await this.chain.buffers.lend(pointer.bytes, async (stored) => {
      const read = await succeeds(link.read(offsetOf(pointer.address), stored, intent));
      return read && isNodeOf(pointer, stored, this.chain.cipher)
        ? Node.of(pointer, stored, this.chain.cipher)
        : undefined;
    });
    return node ?? this.recover(pointer);
  }
}

/** Copies that are bad in different blocks still hold the node between them. This finds it, and repairs them. */
async function splice(link: Link, copies: number[], pointer: Pointer, cipher: Cipher | undefined) {
  const copiesAt = (at: number): number[] => copies.map((offset) => offset + at);
  let beginnings = [Buffer.alloc(0)];
  for (let at = 0; at < pointer.bytes && beginnings.length > 0; at += blockBytes) {
    const versions: Buffer[] = [];
    const collect = (block: Buffer): boolean => {
      if (!versions.some((version) => version.equals(block))) versions.push(block);
      return false;
    };
    await link.recover(copiesAt(at), blockBytes, collect, { ...intent, mayDiffer: true });
    beginnings = beginnings.flatMap((beginning) => versions.map((block) => Buffer.concat([beginning, block])));
  }
  const stored = beginnings.find((whole) => isNodeOf(pointer, whole, cipher));
  for (let at = 0; stored && at < pointer.bytes; at += blockBytes) {
    await link.recover(copiesAt(at), blockBytes, (it) => it.equals(stored.subarray(at, at + blockBytes)), intent);
  }
  return stored;
}
