import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Claim } from '../../src/main/runtime/claim.ts';
import { propertyRuns } from '../support/seeded.ts';

function claimOf(parent, amount, claimant = { lastActiveMs: 0 }) {
  const claim = new Claim(parent, claimant);
  claim.add(amount);
  return Object.assign(claimant, { claim });
}

const crowd = (parent, count, amount) => Array.from({ length: count }, () => claimOf(parent, amount));

test('whatever is added, released and moved, the totals agree and every holder can be found', () => {
  const step = fc.record({ who: fc.nat(11), amount: fc.nat(5000), peer: fc.nat(2), stage: fc.nat(2), ms: fc.nat(9) });
  const holds = (steps) => {
    const root = new Claim();
    const peers = [0, 1, 2].map(() => new Claim(root));
    const holders = crowd(peers[0], 12, 0);
    for (const { who, amount, peer, stage, ms } of steps) {
      const { claim } = Object.assign(holders[who], { lastActiveMs: ms });
      claim.add((amount % 4 === 0 ? 0 : amount) - claim.total);
      claim.moveUnder(peers[peer]);
      claim.enterStage(stage);
      root.payer();
    }
    const holding = holders.filter(({ claim }) => claim.total > 0);
    expect(root.total).toBe(holding.reduce((sum, { claim }) => sum + claim.total, 0));
    for (const _ of holding) {
      const { claim } = root.payer();
      expect([claim.total > 0, claim.holdsMost]).toEqual([true, true]);
      claim.add(-claim.total);
    }
    expect([root.total, root.payer()]).toEqual([0, undefined]);
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 60 }), holds), propertyRuns());
});

test('one large holder pays before many small ones, and a crowd before one that is a little larger', () => {
  const root = new Claim();
  const small = crowd(root, 400, 10);
  const large = claimOf(root, 300);
  expect(root.payer()).toBe(large);
  large.claim.add(-200);
  expect(small).toContain(root.payer());
});

test('of those that hold alike, the longest idle pays', () => {
  const root = new Claim();
  const holders = crowd(root, 5, 10);
  for (const [index, ms] of [50, 20, 40, 10, 30].entries()) holders[index].lastActiveMs = ms;
  expect(root.payer()).toBe(holders[3]);
});

test('finding who pays looks at no more of 50,000 busy holders than of 100', () => {
  const looksAmong = (count) => {
    const root = new Claim();
    let looks = 0;
    const busy = Object.defineProperty({}, 'lastActiveMs', { get: () => ++looks });
    for (let index = 0; index < count; index++) claimOf(root, 10, busy);
    looks = 0;
    root.payer();
    return looks;
  };
  expect(looksAmong(50_000)).toBe(looksAmong(100));
});
