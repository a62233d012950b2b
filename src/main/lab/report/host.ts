import { readFileSync } from 'node:fs';
import { TICKS_PER_SECOND, treeCpuSeconds } from '../processes.ts';

/** Other work on more than this share of the cores disturbs a measurement. */
const BUSY_SHARE = 0.15;
/** The system's own threads can take nearly this much on our behalf. */
const LEAST_BUSY_CORES = 0.3;
/** An event loop that is at work for this share of the time has nothing to spare. */
export const FLAT_OUT = 0.9;

export interface HostUse {
  readonly seconds: number;
  /** Those that we may run on. */
  readonly cores: number;
  /** What they gave to anything but this process and its descendants. A hypervisor's other guests count too. */
  readonly otherSeconds: number;
}

/** Returns a function that tells what else the host has done since now. Linux only. */
export function startHostMeter(): () => HostUse {
  const read = () => ({ ours: treeCpuSeconds(process.pid), idle: idleSeconds(), seconds: performance.now() / 1000 });
  const before = read();
  return () => {
    const after = read();
    const [seconds, cores] = [after.seconds - before.seconds, after.idle.length];
    const idle = after.idle.reduce((sum, now, core) => sum + now - (before.idle[core] ?? now), 0);
    // Idle time is exact, where the system's counts of busy time are sampled at its tick.
    return { seconds, cores, otherSeconds: cores * seconds - idle - (after.ours - before.ours) };
  };
}

/** In words, if other work was enough to disturb these measurements. */
export function describeIfBusy(uses: readonly HostUse[]): string | undefined {
  const total = (key: keyof HostUse): number => uses.reduce((sum, use) => sum + use[key], 0);
  const [taken, cores] = [total('otherSeconds') / total('seconds'), uses[0]?.cores ?? 0];
  if (!(taken > Math.max(LEAST_BUSY_CORES, BUSY_SHARE * cores))) return undefined;
  return `the host was busy: other work took ${taken.toFixed(1)} of its ${cores} cores`;
}

/** For each core that this process may run on. */
function idleSeconds(): number[] {
  const list = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '';
  const ranges = list.split(',').map((range) => range.split('-').map(Number));
  const all = [...readFileSync('/proc/stat', 'latin1').matchAll(/^cpu(\d+) \d+ \d+ \d+ (\d+) (\d+)/gm)];
  const allowed = all.filter(([, core]) =>
    ranges.some(([first = 0, last = first]) => Number(core) >= first && Number(core) <= last),
  );
  // Some containers number their cores anew in /proc/stat.
  const rows = allowed.length > 0 ? allowed : all;
  return rows.map(([, , idle, waiting]) => (Number(idle) + Number(waiting)) / TICKS_PER_SECOND);
}
