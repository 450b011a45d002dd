// Power cuts of modelled disks under a real mount, through the benchmark's own workloads.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot, rootTest, run } from '../support/mount.js';
import { scratchFolder } from '../support/scratch.js';

async function figuresOf(t, flags) {
  const out = scratchFolder(t);
  const words = [...flags.split(' '), '-f', 'dozefs', '-r', '1', '--modelled', '--limit', '120', '--out', out];
  await run(process.execPath, [join(projectRoot, 'dist/bench/main.js'), ...words], { limitSeconds: 400 });
  const { samples } = JSON.parse(readFileSync(join(out, 'results.json'), 'utf8'));
  return Object.fromEntries(samples.map(({ metric, value }) => [metric, value]));
}

rootTest('every message that Dovecot accepted outlasts a power cut', async (t) => {
  const { accepted, lost } = await figuresOf(t, '-w mail-cuts --power-cuts 2');
  t.true(accepted > 0);
  t.is(lost, 0);
});

rootTest('with parity, a power cut and a lost disk cost nothing acknowledged', async (t) => {
  const figures = await figuresOf(t, '-w power-cuts --power-cuts 2 --parity --disks 3');
  t.true(figures['steps acknowledged'] > 0);
  t.is(figures['files lost or wrong'], 0);
});
