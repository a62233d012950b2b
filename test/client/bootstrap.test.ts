import { expect, test } from 'vitest';
import { Bootstrap } from '../../src/main/client/bootstrap.ts';
import { recordingLog } from '../support/recording-log.ts';

test('descriptors are reported in steps of five, and progress never goes back', () => {
  const log = recordingLog();
  const bootstrap = new Bootstrap(log);
  bootstrap.noteFirstHop(1);
  for (const fraction of [0, 0.1, 0.25, 0.2, 1]) bootstrap.noteDirectory({ phase: 'loading_descriptors', fraction });
  bootstrap.noteLink('connecting');
  expect(log.lines.slice(2)).toEqual(
    [
      '[notice] Bootstrapped 50%',
      '[info] Bootstrapped 52%',
      '[notice] Bootstrapped 56%',
      '[notice] Bootstrapped 74%',
    ].map((start) => `${start} (loading_descriptors): Loading relay descriptors`),
  );
});

test('the tenth failure in a row is a warning', () => {
  const log = recordingLog();
  const bootstrap = new Bootstrap(log);
  bootstrap.noteLink('connecting');
  for (let count = 0; count < 12; count++) bootstrap.noteProblem('refused');
  expect(log.lines.filter((line) => line.startsWith('[warn]'))).toEqual([
    '[warn] Problem bootstrapping. Stuck at 5% (conn): Connecting to a relay. (refused; count 10)',
  ]);
});
