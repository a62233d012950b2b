import fc from 'fast-check';
import { expect, test } from 'vitest';
import { OperatorError } from '../../src/shared/errors.ts';
import { Policy, withoutRedundantRules } from '../../src/shared/policy/policy.ts';
import { formatSummary, parseSummary, summarize, summaryAllows } from '../../src/shared/policy/port-summary.ts';
import { formatRule, parsePolicy } from '../../src/shared/policy/rule.ts';
import { propertyRuns } from '../support/seeded.ts';

const PORTS = [1, 2, 3, 4, 5, 65535];
const rulesOver = (...hosts) =>
  fc
    .array(
      fc.tuple(
        fc.constantFrom('accept ', 'reject '),
        fc.constantFrom(...hosts),
        fc.constantFrom(':*', ':1', ':1-3', ':2-4', ':3', ':4-65535'),
      ),
    )
    .map((rules) => parsePolicy(rules.map((parts) => parts.join('')).join()));
const rules = rulesOver('*', '*4', '8.0.0.0/7', '8.0.0.0/8', '8.1.0.0/16', '8.1.1.1', '[2001::]/16', '[2001::1]');

test('dropping redundant rules changes no decision', () => {
  const decisions = (list) =>
    ['8.1.1.1', '8.1.1.2', '8.2.0.0', '9.0.0.0', '1.1.1.1', '2001::1', '2001::2', '2002::'].flatMap((ip) =>
      PORTS.map((port) => new Policy(list).decide(ip, port)),
    );
  const property = fc.property(rules, (list) => {
    expect(decisions(withoutRedundantRules(list))).toEqual(decisions(list));
  });
  fc.assert(property, propertyRuns(100));
});

test('a policy of ports alone agrees with its summary', () => {
  const property = fc.property(rulesOver('*'), (list) => {
    const summary = parseSummary(formatSummary(summarize(list, 4)));
    for (const port of PORTS) {
      expect(summaryAllows(summary, port)).toBe(new Policy(list).decide('1.1.1.1', port) === 'accept');
    }
  });
  fc.assert(property, propertyRuns());
});

test('any pattern is refused with a reason, or formats to a rule that parses', () => {
  const unit = fc.constantFrom('*', '6', '1.2.3.4', '[', '::', ']', '/', '8', ':', '-', '0', '99999', 'private');
  const property = fc.property(fc.string({ unit, maxLength: 7 }), (pattern) => {
    let parsed = [];
    try {
      parsed = parsePolicy(`accept ${pattern}`);
    } catch (error) {
      expect(error).toBeInstanceOf(OperatorError);
    }
    for (const rule of parsed) expect(parsePolicy(formatRule(rule)).map(formatRule)).toContain(formatRule(rule));
  });
  fc.assert(property, propertyRuns(1000));
});
