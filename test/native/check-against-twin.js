// Run as a program or a worker, with the path of a built kernel and perhaps a number of rounds. It prints what it found.
import { createHash } from 'node:crypto';
import { loadAddon, NativeKernel } from '../../dist/shared/native/addon.js';
import { createPortableKernel } from '../../dist/shared/native/portable.js';
import { KEY_STREAM_BYTES } from '../../dist/shared/native/sizes.js';
import { SLAB_BYTES, SLOT_BYTES } from '../../dist/shared/pool/layout.js';

const addon = loadAddon(process.argv[2]);
const rounds = Number(process.argv[3] ?? 1);
// Each cell takes the key stream on by 13 bytes of a block, so 16 of them start at every place in one.
const OPERATIONS = Array(rounds > 1 ? 4 : 1)
  .fill(['seal', 'wrap', 'open', 'seal'])
  .flat();

const [native, twin] = [new NativeKernel(addon), createPortableKernel()].map((kernel) => {
  const slab = Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
  const seen = createHash('sha256');
  kernel.attachSlab(0, slab.buffer);
  for (let round = 0; round < rounds; round++) {
    for (const [kind, length] of Object.entries(KEY_STREAM_BYTES)) {
      for (const end of ['client', 'relay']) {
        const keys = createHash('shake128', { outputLength: length }).update(`${round} ${end}`).digest();
        // Left alive, for the kernel to free when this thread ends.
        const cipher = kernel.createCipher(kind, end, keys);
        for (const operation of OPERATIONS) {
          cipher[operation](0, 3);
          seen.update(slab.subarray(0, SLOT_BYTES));
        }
      }
    }
  }
  return seen.update(slab).digest();
});
console.log(JSON.stringify({ path: addon.paths.at(-1), agrees: native.equals(twin) }));
