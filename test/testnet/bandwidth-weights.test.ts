import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bandwidthWeights } from '../../src/main/testnet/bandwidth-weights.ts';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { RelayTable } from '../../src/shared/documents/relay-table.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { propertyRuns } from '../support/seeded.ts';

describeWithOutsideData('real consensuses', () => {
  test.each(['consensus-2022-11-19', 'consensus-testnet'])("the weights of %s are its authorities'", (name) => {
    const consensus = parseConsensus(readOutside(`netdocs/${name}.txt`));
    expect(bandwidthWeights(new RelayTable(consensus.relays).entries())).toEqual(consensus.bandwidthWeights);
  });
});

test('any network gets weights in range, which use all of each relay', () => {
  const entry = fc.record({ flags: fc.subarray(['Guard', 'Exit']), bandwidth: fc.nat(10_000) });
  const property = fc.property(fc.array(entry), (entries) => {
    const weights = Object.fromEntries(bandwidthWeights(entries));
    expect(Object.values(weights).filter((weight) => weight < 0 || weight > 10_000)).toEqual([]);
    expect(weights.Wgd + weights.Wmd + weights.Wed).toBeCloseTo(10_000, -1);
  });
  fc.assert(property, propertyRuns(500));
});
