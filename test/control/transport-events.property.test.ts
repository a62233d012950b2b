import fc from 'fast-check';
import { expect, test } from 'vitest';
import { describeSaying } from '../../src/main/operator/control/events/transport-events.ts';
import { parseRawPairs, quote } from '../../src/main/operator/control/syntax.ts';
import { propertyRuns } from '../support/seeded.ts';

const awkward = fc.constantFrom('\r', '\n', '\0', '"', "'", '\\', '\\012', '=', ' ', 'A=', ' PT=x', ' pt=', '650 OK');
const bytes = fc.string({
  unit: fc.oneof(
    awkward,
    fc.nat(255).map((code) => String.fromCharCode(code)),
  ),
  maxLength: 20,
});

test('whatever a transport writes, the event is printable and names the transport once', () => {
  const property = fc.property(bytes, (rest) => {
    const event = describeSaying('/a b', 'STATUS', `A=${rest}`) ?? 'PT="/a b"';
    expect(event).toMatch(/^[ -~]+$/);
    expect(parseRawPairs(event).filter(({ key }) => /^pt$/i.test(key))).toEqual([{ key: 'PT', value: '/a b' }]);
  });
  fc.assert(property, propertyRuns());
});

test('a message reaches the controller byte for byte, as one value', () => {
  const property = fc.property(bytes, (message) => {
    const event = describeSaying('pt', 'LOG', `SEVERITY=info MESSAGE=${quote(message, 'latin1')}`);
    expect(parseRawPairs(event).map(({ value }) => value)).toEqual(['pt', 'info', message]);
  });
  fc.assert(property, propertyRuns());
});
