import { spawnSync } from 'node:child_process';
import { availableParallelism, cpus, release, totalmem, type } from 'node:os';
import { loadNative } from '../../../shared/native/load.ts';
import { PLATFORM } from '../../../shared/version.ts';
import { findProgram } from '../programs.ts';

/** What a reader needs to know of where figures were taken. */
export function describeMachine() {
  const tor = findProgram('tor');
  return {
    date: new Date().toISOString(),
    cpu: cpus()[0]?.model.trim() ?? 'unknown',
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    system: `${type()} ${release()}`,
    node: process.version,
    ramson: PLATFORM,
    hasKernel: loadNative().kernel.isNative,
    tor: tor && /version (\S+?)\.?\s/.exec(spawnSync(tor, ['--version'], { encoding: 'utf8' }).stdout)?.[1],
  };
}
