import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { loadAddon, NativeKernel } from '../../src/shared/native/addon.ts';
import { createPortableKernel } from '../../src/shared/native/portable.ts';
import { BODY_BYTES } from '../../src/shared/native/sizes.ts';
import { SLAB_BYTES, SLOT_BODY_AT, SLOT_BYTES } from '../../src/shared/pool/layout.ts';
import { describeWithTools } from '../support/tools.ts';

/** scripts/sanitize.js names its own build here. */
export const ADDON_PATH =
  process.env.RAMSON_TEST_KERNEL ?? fileURLToPath(new URL('../../build/kernel.node', import.meta.url));

/** One for each path that this CPU can run. If nothing was built, one that fails unless its suite is skipped. */
export const NATIVE_KERNELS = Object.fromEntries(
  (existsSync(ADDON_PATH) ? loadAddon(ADDON_PATH).paths : ['generic']).map((path) => [
    `C kernel (${path})`,
    () => new NativeKernel(loadAddon(ADDON_PATH), path),
  ]),
);

/** Runs `suite(createKernel)` for the twin and for each path through the C kernel. */
export function describeEachKernel(name, suite) {
  describeWithTools([], `${name}: twin`, () => suite(createPortableKernel));
  for (const [label, create] of Object.entries(NATIVE_KERNELS)) {
    describeWithTools(['cc'], `${name}: ${label}`, () => suite(create));
  }
}

/** A kernel with one slab, and a way to pass a body through a cipher in one of its slots. */
export function bench(kernel) {
  const slab = Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
  kernel.attachSlab(0, slab.buffer);
  const slot = 7;
  const body = slab.subarray(slot * SLOT_BYTES + SLOT_BODY_AT).subarray(0, BODY_BYTES);
  const apply = (cipher, operation, input, command = 3) => {
    body.set(input);
    const isRecognised = cipher[operation](slot, command);
    return { body: Buffer.from(body), isRecognised };
  };
  return { kernel, slab, apply };
}
