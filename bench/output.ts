// The files that a run leaves.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { barChart, chartNameOf } from './bar-chart.js';
import { energyChart } from './energy/chart.js';
import { energyReport } from './energy/report.js';
import type { EnergyResults } from './energy/sweep.js';
import { reportOf } from './report.js';
import { summarize, type Results } from './results.js';

export function save(folder: string, name: string, content: string): void {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, name), content);
}

export function saveJson(folder: string, name: string, value: unknown): void {
  save(folder, name, `${JSON.stringify(value, null, 2)}\n`);
}

/** Prints the tables, and draws the charts. */
export function present(results: Results, folder: string): void {
  console.log(reportOf(results));
  for (const table of summarize(results.samples)) {
    if (table.rows.length > 1) save(folder, chartNameOf(table), barChart(table));
  }
}

export function presentEnergy(results: EnergyResults, folder: string): void {
  console.log(energyReport(results));
  save(folder, 'energy.svg', energyChart(results));
}
