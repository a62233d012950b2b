import { fileURLToPath } from 'node:url';
import { codeOf, messageOf } from '../errors.ts';
import { type Addon, loadAddon, NativeKernel } from './addon.ts';
import type { Kernel } from './kernel.ts';
import { createPortableKernel } from './portable.ts';
import type { System } from './system.ts';
import type { LinkCalls } from './tls-calls.ts';

export interface Native {
  kernel: Kernel;
  system: System | undefined;
  /** Without them, links use Node's `tls`. */
  links?: LinkCalls | undefined;
  /** Set when the portable twin is serving: the cause, and how to get the fast path. */
  whyPortable?: string;
}

const inPackage = (path: string): string => fileURLToPath(new URL(`../../../${path}`, import.meta.url));

/** Throws if it has not been built, or does not load here. */
export function loadBuiltAddon(): Addon {
  return loadAddon(inPackage('build/kernel.node'));
}

/** A new kernel: the C one if it has been built and loads here, and otherwise its portable twin. */
export function loadNative(): Native {
  try {
    const addon = loadBuiltAddon();
    return { kernel: new NativeKernel(addon), system: addon.system, links: addon.links };
  } catch (error) {
    const cause = codeOf(error) === 'MODULE_NOT_FOUND' ? 'has not been built' : `did not load (${messageOf(error)})`;
    const whyPortable =
      `The C kernel ${cause}, so cells take a much slower path and KIST is unavailable. To get the fast path, ` +
      `install a C compiler (on Debian: apt install gcc libc6-dev), run "node ${inPackage('scripts/set-up.js')}", ` +
      'and restart.';
    return { kernel: createPortableKernel(), system: undefined, whyPortable };
  }
}
