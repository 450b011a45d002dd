import { Announcement } from '../../layout/base/announcement.js';
import type { ListOwner } from '../api/logical-disk.js';

/** Stands for whoever owns the lists, from before there is one: recovery runs first. */
export class Client {
  owner: ListOwner = {
    listChanged() {},
    listClean() {},
    isPinned: () => false,
    sizeOf: () => 0,
    isOpen: () => false,
    isInFlux: () => false,
    cardOf: () => undefined,
    deleting: () => undefined,
  };
  hasArrived = false;
  readonly arrived = new Announcement();

  introduce(owner: ListOwner): void {
    this.owner = owner;
    this.hasArrived = true;
    this.arrived.make();
  }
}
