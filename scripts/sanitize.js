// Runs the kernel's tests on builds with the sanitizers, and with warnings as errors.
import { execFileSync, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { compileKernel } from './compile-kernel.js';

const root = fileURLToPath(new URL('..', import.meta.url));

function runWith(sanitizers, runtime, settings, args) {
  const kernel = `${root}build/kernel-${runtime}.node`;
  const flags = ['-g', '-O1', '-Werror', `-fsanitize=${sanitizers}`, '-fno-sanitize-recover=all'];
  const failure = compileKernel(kernel, flags);
  if (failure) {
    console.error(`The sanitized kernel was not built, because ${failure}`);
    process.exit(1);
  }
  const env = {
    ...process.env,
    ...settings,
    RAMSON_TEST_KERNEL: kernel,
    NODE_OPTIONS: `--require ${JSON.stringify(`${root}test/support/sanitized-kernel.cjs`)}`,
    // Node is not built with the sanitizer, whose runtime has to be loaded before anything else.
    LD_PRELOAD: execFileSync(process.env.CC || 'cc', [`-print-file-name=lib${runtime}.so`], {
      encoding: 'utf8',
    }).trim(),
  };
  const { status } = spawnSync(process.execPath, args, { cwd: root, env, stdio: 'inherit', timeout: 600_000 });
  if (status !== 0) process.exit(status ?? 1);
}

runWith(
  'address,undefined',
  'asan',
  // Node frees little when it exits, so a leak report would be all Node's.
  { ASAN_OPTIONS: 'detect_leaks=0:alloc_dealloc_mismatch=0:new_delete_type_mismatch=0' },
  [`${root}node_modules/vitest/vitest.mjs`, 'run', 'test/native', 'test/link/addon-tls', 'test/link/threads'],
);
// It sees the kernel's own memory. It cannot see into Node, OpenSSL or JavaScript, and so not into the rings.
runWith('thread', 'tsan', { TSAN_OPTIONS: 'ignore_noninstrumented_modules=1' }, ['test/link/threads-scenario.js']);
