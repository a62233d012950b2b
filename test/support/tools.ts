import { describe, test } from 'vitest';
import { findProgram } from '../../src/main/lab/programs.ts';

/**
 * A suite that needs something from outside the project. Without it the suite is skipped and says why,
 * or fails if RAMSON_REQUIRE_TOOLS=1. `missing` names what is absent, and is falsy when nothing is.
 */
export function describeUnlessMissing(missing, name, suite) {
  if (!missing) return describe(name, suite);
  return describe(name, () => {
    test.skipIf(process.env.RAMSON_REQUIRE_TOOLS !== '1')(`needs ${missing}`, () => {
      throw new Error(`RAMSON_REQUIRE_TOOLS is set, and this suite needs ${missing}`);
    });
  });
}

/** `tools` are program names, or absolute paths of files that must exist. */
export function describeWithTools(tools, name, suite) {
  return describeUnlessMissing(tools.filter((tool) => !findProgram(tool)).join(', '), name, suite);
}
