// The calling side of tasks/client.ts.
import { fileURLToPath } from 'node:url';
import { run } from '../children.js';
import type { TaskName, tasks } from '../tasks/index.js';
import type { Settings } from './workload.js';

type Task<Name extends TaskName> = (typeof tasks)[Name];

const client = fileURLToPath(new URL('../tasks/client.js', import.meta.url));
/** Enough that no fsync of a task queues behind another in Node. */
const threads = '32';

export async function inClient<Name extends TaskName>(
  { seconds, limitSeconds }: Settings,
  name: Name,
  input: Parameters<Task<Name>>[0],
): Promise<Awaited<ReturnType<Task<Name>>>> {
  const options = { limitSeconds: seconds + limitSeconds, env: { UV_THREADPOOL_SIZE: threads } };
  return JSON.parse(await run([process.execPath, client, name, JSON.stringify(input)], options));
}
