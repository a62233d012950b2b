import { describe, expect, test } from 'vitest';
import { Accounting } from '../../src/main/relay/life/accounting.ts';
import { accountingPeriod, parseAccountingStart } from '../../src/shared/options/accounting-start.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../src/shared/util/time.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { relayWorld, withState } from './relay-world.ts';

const MIB = 2 ** 20;
const local = (...parts) => new Date(2026, ...parts).getTime();

function accounted(torrc, wallMs = local(0, 5, 12), directory = undefined) {
  const world = withState(relayWorld(`AccountingStart day 0:00\n${torrc}`, new VirtualClock(wallMs)), directory);
  const totals = { read: 0, written: 0 };
  const accounting = new Accounting({ ...world, rsaId: Buffer.alloc(20, 7), totals: () => ({ ...totals }) });
  const move = (read, written) => {
    totals.read += read * MIB;
    totals.written += written * MIB;
    world.clock.advance(SECOND_MS);
    return accounting.hibernation.current;
  };
  return { ...world, accounting, move };
}

describe('accounting', () => {
  test('stops taking new work at 95%, closes at 100%, and wakes with the next period', () => {
    const { move, clock, accounting } = accounted('AccountingMax 100 MB', local(0, 5, 23, 50));
    expect([move(94, 94), move(0, 1), move(0, 5)]).toEqual(['awake', 'soft', 'hard']);
    expect(accounting.status).toMatchObject({ used: 100 * MIB, left: { read: 6 * MIB, written: 0 } });
    clock.advance(10 * MINUTE_MS);
    expect(accounting.hibernation.current).toBe('awake');
    expect(accounting.status).toMatchObject({ used: 0, startMs: local(0, 6), endMs: local(0, 7) });
  });

  test.each([
    ['max', 60],
    ['sum', 90],
    ['in', 30],
    ['out', 60],
  ])('AccountingRule %s', (rule, used) => {
    const { move, accounting } = accounted(`AccountingMax 1 GB\nAccountingRule ${rule}`);
    move(30, 60);
    expect(accounting.status.used).toBe(used * MIB);
  });

  test('hibernation survives a restart, and ends when the limit is raised', async () => {
    const first = accounted('AccountingMax 100 MB');
    first.move(100, 1);
    await first.state.close();
    const second = accounted('AccountingMax 100 MB', local(0, 5, 18), first.directory);
    expect(second.state.get('AccountingBytesReadInInterval')).toBe(String(100 * MIB));
    expect(second.accounting.hibernation.current).toBe('hard');
    second.reload({ AccountingStart: 'day 3:00' });
    expect(second.accounting.hibernation.current).toBe('hard');
    second.reload({ AccountingMax: 200 * MIB });
    expect(second.accounting.hibernation.current).toBe('awake');
  });

  test('a relay that spent its quota in an hour wakes at some other hour of the next day', async () => {
    const first = accounted('AccountingMax 100 MB');
    first.clock.advance(HOUR_MS);
    first.move(100, 100);
    await first.state.close();
    const { accounting, clock, move } = accounted('AccountingMax 100 MB', local(0, 6), first.directory);
    const { wakeMs, startMs, endMs } = accounting.status;
    expect(accounting.hibernation.current).toBe('hard');
    expect(wakeMs).toBeGreaterThan(startMs);
    expect(wakeMs).toBeLessThan(endMs - HOUR_MS);
    clock.jump(wakeMs - clock.wallMs());
    expect(move(0, 0)).toBe('awake');
  });

  test('setting the clock back does not hand out a second quota, or send a relay to sleep', () => {
    const { move, clock } = accounted('AccountingMax 100 MB', local(0, 5, 0, 1));
    move(50, 0);
    clock.jump(-HOUR_MS);
    expect([move(0, 0), move(50, 0)]).toEqual(['awake', 'hard']);
  });

  test('wakes when AccountingMax is taken away', () => {
    const { accounting, move, reload } = accounted('AccountingMax 1 MB');
    expect(move(1, 1)).toBe('hard');
    reload({ AccountingMax: 0 });
    expect([move(1000, 1000), accounting.status]).toEqual(['awake', undefined]);
  });

  test.each([
    [undefined, local(0, 1), local(1, 1)],
    ['month 14 12:01', local(-1, 14, 12, 1), local(0, 14, 12, 1)],
    ['Week 7 0:00', local(0, 11), local(0, 18)],
    ['week 3 13:00', local(0, 7, 13), local(0, 14, 13)],
    ['day 12:00', local(0, 14, 12), local(0, 15, 12)],
  ])('at noon on Wednesday 14 January, AccountingStart %s', (text, startMs, endMs) => {
    expect(accountingPeriod(parseAccountingStart(text), local(0, 14, 12))).toEqual({ startMs, endMs });
  });

  test.each(['year 1 0:00', 'month 29 0:00', 'week 0 0:00', 'day 24:00', 'day 1 0:00', 'day'])('refuses %s', (text) => {
    expect(() => parseAccountingStart(text)).toThrow(/day/);
  });
});
