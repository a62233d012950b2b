// Run as a program or a worker, with the path of a built kernel. It prints what it found.
import { randomBytes } from 'node:crypto';
import { loadAddon, NativeKernel } from '../../dist/shared/native/addon.js';
import { createPortableKernel } from '../../dist/shared/native/portable.js';
import { KEY_STREAM_BYTES } from '../../dist/shared/native/sizes.js';
import { SLAB_BYTES } from '../../dist/shared/pool/layout.js';

const addon = loadAddon(process.argv[2]);
const keys = randomBytes(160);
const [native, twin] = [new NativeKernel(addon), createPortableKernel()].map((kernel) => {
  const slab = Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
  kernel.attachSlab(0, slab.buffer);
  for (const [kind, length] of Object.entries(KEY_STREAM_BYTES)) {
    for (const end of ['client', 'relay']) {
      // Left alive, for the kernel to free when this thread ends.
      const cipher = kernel.createCipher(kind, end, keys.subarray(0, length));
      for (const operation of ['seal', 'wrap', 'open', 'seal']) cipher[operation](0, 3);
    }
  }
  return slab;
});
console.log(JSON.stringify({ path: addon.paths.at(-1), agrees: native.equals(twin) }));
