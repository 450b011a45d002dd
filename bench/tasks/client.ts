// Runs one task on a mount and prints its result as JSON. It is a process of its own so that it can be timed out.
import { tasks, type TaskName } from './index.js';

const task = tasks[process.argv[2] as TaskName] as (input: unknown) => unknown;
console.log(JSON.stringify((await task(JSON.parse(process.argv[3]))) ?? null));
