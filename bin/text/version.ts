import { readFileSync } from 'node:fs';
import { home } from '../../native/home.js';

const manifest = readFileSync(`${home}/package.json`, 'utf8');

export const { version } = JSON.parse(manifest) as { version: string };
