// How far the pool's history has come: the counters that each record and each anchor carries.
import { assert, DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { maxId, type Anchor, type Sequence } from '../../layout/format/anchor.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import type { Address } from '../../layout/format/geometry.js';
import type { Id } from '../api/keys.js';
import { encodeRecord, recordBytesFor, recordBytesOf, type RecordHeader } from '../format/record.js';

export class Position {
  epoch: number;
  sequence: Sequence;
  lastMac: Bytes;
  nextId: number;
  /** What recovery would have to read and apply. */
  readonly replay = { bytes: 0, metadataBytes: 0 };

  constructor(
    private readonly envelopes: Envelopes,
    anchor: Anchor,
  ) {
    ({ epoch: this.epoch, sequence: this.sequence, lastMac: this.lastMac, nextId: this.nextId } = anchor);
  }

  allocateId(): Id {
    if (this.nextId >= maxId) throw new DozeError('ENOSPC', 'The pool has used up its inode numbers');
    return this.nextId++ as Id;
  }

  /** Makes `into`, whose data is in place, the next record. */
  seal(address: Address, dataBytes: number, metadata: Bytes, into: Buffer): void {
    const { epoch, nextId, lastMac: previousMac } = this;
    const sequence = (this.sequence + 1) as Sequence;
    this.lastMac = encodeRecord(
      { epoch, sequence, address, previousMac, nextId, dataBytes },
      metadata,
      into,
      this.envelopes,
    );
    this.sequence = sequence;
    this.noteToReplay(recordBytesFor(dataBytes, metadata.length), metadata.length);
  }

  /** Recovery has applied a record. */
  pass(header: RecordHeader, metadataBytes: number): void {
    assert(
      header.sequence === this.sequence + 1 && header.previousMac === this.lastMac,
      'records are replayed in order',
    );
    this.nextId = Math.max(this.nextId, header.nextId);
    this.sequence = header.sequence;
    this.lastMac = header.mac;
    this.noteToReplay(recordBytesOf(header), metadataBytes);
  }

  /** What an anchor of the state as it is now says. Nothing before it will need replay. */
  freeze(): Pick<Anchor, 'epoch' | 'epochStart' | 'sequence' | 'lastMac' | 'nextId'> {
    const { epoch, sequence, lastMac, nextId } = this;
    this.replay.bytes = this.replay.metadataBytes = 0;
    return { epoch, epochStart: (sequence + 1) as Sequence, sequence, lastMac, nextId };
  }

  beginEpoch(): Pick<Anchor, 'epoch' | 'epochStart'> {
    return { epoch: ++this.epoch, epochStart: (this.sequence + 1) as Sequence };
  }

  private noteToReplay(bytes: number, metadataBytes: number): void {
    this.replay.bytes += bytes;
    this.replay.metadataBytes += metadataBytes;
  }
}
