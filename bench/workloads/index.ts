import { filebenchWorkloads } from './filebench.js';
import { fioWorkloads } from './fio.js';
import type { Workload } from './workload.js';

export const defaultWorkloads: readonly Workload[] = [...filebenchWorkloads, ...fioWorkloads];
export const workloads: readonly Workload[] = [...defaultWorkloads];
