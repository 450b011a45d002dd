// A large sequential reader beside tenants that write a little and sync, as in the Manylogs paper.
import { randomBytes, randomInt } from 'node:crypto';
import { mkdir, open, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { megabytesPerSecond, MiB } from '../workloads/workload.js';

const tenantBytes = MiB;

export interface Tenants {
  readonly folder: string;
  readonly tenants: number;
  readonly writeBytes: number;
}

export const tenantPaths = ({ folder, tenants }: Tenants): string[] =>
  Array.from({ length: tenants }, (_, nth) => join(folder, `tenant-${nth}`, 'file'));

export async function makeTenants(input: Tenants): Promise<void> {
  for (const path of tenantPaths(input)) {
    await mkdir(dirname(path));
    await writeFile(path, randomBytes(tenantBytes));
  }
}

/** One pass at most, so that no cache can serve it. */
async function readOnce(path: string, seconds: number): Promise<number> {
  const file = await open(path);
  const buffer = Buffer.alloc(MiB);
  const startMs = performance.now();
  let bytes = 0;
  while (performance.now() - startMs < seconds * 1000) {
    const { bytesRead } = await file.read(buffer);
    if (bytesRead === 0) break;
    bytes += bytesRead;
  }
  const speed = megabytesPerSecond(bytes, (performance.now() - startMs) / 1000);
  await file.close();
  return speed;
}

/** The tenants write and sync together, in rounds. A late round delays the next, so the rate may fall short. */
export async function readBesideSyncs(input: Tenants & { large: string; syncRate: number; seconds: number }) {
  const { tenants, writeBytes, large, syncRate, seconds } = input;
  const files = await Promise.all(tenantPaths(input).map((path) => open(path, 'r+')));
  const roundsMs: number[] = [];
  const startMs = performance.now();
  let reading = true;

  async function syncInRounds(): Promise<void> {
    while (reading && syncRate > 0) {
      const beganMs = performance.now();
      await Promise.all(
        files.map(async (file) => {
          await file.write(randomBytes(writeBytes), 0, writeBytes, randomInt(tenantBytes / writeBytes) * writeBytes);
          await file.sync();
        }),
      );
      roundsMs.push(performance.now() - beganMs);
      await sleep(Math.max(0, startMs + (roundsMs.length * tenants * 1000) / syncRate - performance.now()));
    }
  }

  const [readSpeed] = await Promise.all([readOnce(large, seconds).finally(() => (reading = false)), syncInRounds()]);
  const syncsPerSecond = (roundsMs.length * tenants * 1000) / (performance.now() - startMs);
  await Promise.all(files.map((file) => file.close()));
  const meanMs = roundsMs.reduce((sum, ms) => sum + ms, 0) / roundsMs.length;
  return { readSpeed, syncsPerSecond, meanMs };
}
