import { single } from './kinds.ts';
import { badValue } from './setting.ts';

const MOST_THREADS = 128;

export const threadCount = single<number | 'auto'>('String', 'auto', (text) => {
  if (text.toLowerCase() === 'auto') return 'auto';
  if (/^\d+$/.test(text) && Number(text) <= MOST_THREADS) return Number(text);
  return badValue(`"${text}" is not auto or a whole number from 0 to ${MOST_THREADS}`);
});
