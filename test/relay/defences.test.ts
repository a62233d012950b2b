import { describe, expect, test } from 'vitest';
import { DosDefences } from '../../src/main/relay/defences/dos-defences.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../src/shared/util/time.ts';
import { relayWorld } from './relay-world.ts';

const IP = '192.0.2.1';
const times = (count, action) => Array.from({ length: count }, (_, n) => action(n));
const admitted = (count, action) => times(count, action).filter(Boolean).length;

function defended(torrc = '') {
  const world = relayWorld(torrc);
  return { ...world, dos: new DosDefences(world) };
}

describe('DoS defences', () => {
  test('are off until the consensus turns them on, and the torrc overrules it', () => {
    const { dos, vote, reload } = defended();
    const connect = () => dos.admitConnection(IP);
    expect(admitted(200, connect)).toBe(200);
    vote({ DoSConnectionEnabled: 1, DoSConnectionMaxConcurrentCount: 5 });
    expect(admitted(10, connect)).toBe(5);
    reload({ DoSConnectionMaxConcurrentCount: 7 });
    expect(admitted(10, connect)).toBe(2);
    reload({ DoSConnectionEnabled: false });
    expect(admitted(10, connect)).toBe(10);
  });

  test('tor#40821 connections count from the moment they are accepted until they close, once', () => {
    const { dos } = defended('DoSConnectionEnabled 1\nDoSConnectionMaxConcurrentCount 3');
    const [release] = times(3, () => dos.admitConnection(IP));
    expect(dos.admitConnection(IP)).toBeUndefined();
    expect(dos.admitConnection('192.0.2.2')).toBeDefined();
    release();
    release();
    expect(admitted(3, () => dos.admitConnection(IP))).toBe(1);
    expect(dos.counts.concurrent_conn_rejected).toBe(3);
  });

  test('an address that connects too fast is refused for a day or more, then forgotten', () => {
    const { dos, clock, memory } = defended('DoSConnectionEnabled 1');
    for (const release of times(41, () => dos.admitConnection(IP))) release?.();
    clock.advance(DAY_MS - SECOND_MS);
    expect(dos.admitConnection(IP)).toBeUndefined();
    expect(dos.counts.conn_rejected).toBe(2);
    clock.advance(DAY_MS / 2 + MINUTE_MS);
    expect(memory.total).toBe(0);
    expect(dos.admitConnection(IP)).toBeDefined();
  });

  test('a flood of creates marks an address only if it has enough connections', () => {
    const { dos, clock } = defended('DoSCircuitCreationEnabled 1');
    const create = () => dos.admitCreate(IP);
    times(2, () => dos.admitConnection(IP));
    expect(admitted(200, create)).toBe(200);
    dos.admitConnection(IP);
    clock.advance(MINUTE_MS);
    expect(admitted(100, create)).toBe(90);
    expect(dos.counts).toMatchObject({ marked_address: 1, circuit_rejected: 10 });
    clock.advance(HOUR_MS - SECOND_MS);
    expect(create()).toBe(false);
    clock.advance(HOUR_MS / 2 + SECOND_MS);
    expect(create()).toBe(true);
  });

  test('three queue overflows mark an address', () => {
    const { dos } = defended('DoSCircuitCreationEnabled 1');
    dos.admitConnection(IP);
    const afterOverflow = () => {
      dos.noteQueueOverflow(IP);
      return dos.admitCreate(IP);
    };
    expect(times(3, afterOverflow)).toEqual([true, true, false]);
    expect(dos.counts.marked_address_maxq).toBe(1);
  });

  test.each([
    [1, 'accept'],
    [2, 'refuse'],
    [3, 'close'],
  ])('stream defence type %i answers %s past the burst', (type, verdict) => {
    const { dos, clock } = defended(`DoSStreamCreationEnabled 1\nDoSStreamCreationDefenseType ${type}`);
    const limiter = dos.newStreamLimiter();
    expect(times(301, () => limiter.admit()).slice(-2)).toEqual(['accept', verdict]);
    expect(dos.counts.stream_rejected).toBe(1);
    expect(dos.newStreamLimiter().admit()).toBe('accept');
    clock.advance(SECOND_MS);
    expect(limiter.admit()).toBe('accept');
  });

  test('single-hop rendezvous is refused when the consensus says so', () => {
    const { dos, vote } = defended();
    expect(dos.admitSingleHopRendezvous()).toBe(true);
    vote({ DoSRefuseSingleHopClientRendezvous: 1 });
    expect([dos.admitSingleHopRendezvous(), dos.counts.single_hop_refused]).toEqual([false, 1]);
  });

  test('a crowd of addresses neither grows the table without end nor washes a mark away', () => {
    const { dos, memory } = defended('DoSConnectionEnabled 1');
    for (const release of times(41, () => dos.admitConnection(IP))) release?.();
    times(120_000, (n) => dos.admitConnection(`10.${n >> 16}.${(n >> 8) & 255}.${n & 255}`)());
    expect(memory.total).toBeLessThanOrEqual(50_000 * 400);
    memory.limit = 2 ** 20;
    memory.enforce();
    expect(memory.total).toBeLessThan(2 ** 20 / 5);
    expect(dos.admitConnection(IP)).toBeUndefined();
    dos.close();
    expect(memory.total).toBe(0);
  });
});
