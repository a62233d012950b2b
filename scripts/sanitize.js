// Runs the kernel's tests on a build with AddressSanitizer and UndefinedBehaviorSanitizer, and with warnings as errors.
import { execFileSync, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { compileKernel } from './compile-kernel.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const kernel = `${root}build/kernel-sanitized.node`;

const failure = compileKernel(kernel, [
  '-g',
  '-O1',
  '-Werror',
  '-fsanitize=address,undefined',
  '-fno-sanitize-recover=all',
]);
if (failure) {
  console.error(`The sanitized kernel was not built, because ${failure}`);
  process.exit(1);
}

const env = {
  ...process.env,
  RAMSON_TEST_KERNEL: kernel,
  // Node is not built with the sanitizer, whose runtime has to be loaded before anything else.
  LD_PRELOAD: execFileSync(process.env.CC || 'cc', ['-print-file-name=libasan.so'], { encoding: 'utf8' }).trim(),
  // Node frees little when it exits, so a leak report would be all Node's.
  ASAN_OPTIONS: 'detect_leaks=0:alloc_dealloc_mismatch=0:new_delete_type_mismatch=0',
};
const vitest = [`${root}node_modules/vitest/vitest.mjs`, 'run', 'test/native'];
process.exitCode = spawnSync(process.execPath, vitest, { cwd: root, env, stdio: 'inherit' }).status ?? 1;
