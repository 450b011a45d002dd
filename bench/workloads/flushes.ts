// Whether fsync reaches the device. A filesystem that skips it wins the other workloads unfairly.
import { join } from 'node:path';
import { readAttribute } from '../devices.js';
import { cost, fact } from '../results.js';
import { inClient } from './in-client.js';
import { KiB, type Workload } from './workload.js';

const count = 100;

function takesFlushes(device: string): boolean {
  try {
    return readAttribute(device, 'queue/write_cache') === 'write back';
  } catch {
    // A partition has no queue, and its flushes are counted on the whole disk.
    return false;
  }
}

export const flushes: Workload = {
  name: 'flushes',
  async run(context) {
    const { path, devices } = context.volume;
    const seen = await inClient(context, 'syncedWrites', { path: join(path, 'synced'), devices, count });
    const written = cost('written for a synced 4 KiB append', seen.writtenBytes / count / KiB, 'KiB');
    if (!devices.every(takesFlushes)) return [written];
    if (seen.honoured < count) throw new Error(`${count - seen.honoured} of ${count} fsyncs did not write and flush`);
    return [fact('device flushes for one fsync', seen.flushes / count, 'flushes'), written];
  },
};
