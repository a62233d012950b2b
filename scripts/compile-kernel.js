// Compiles the C kernel against the headers of the Node that is running. Nothing is downloaded.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const KERNEL_SOURCES = fileURLToPath(new URL('../src/shared/native/c', import.meta.url));

const FLAGS = [
  ...['-std=gnu11', '-O3', '-shared', '-fPIC', '-fvisibility=hidden', '-fstack-protector-strong'],
  ...['-Wall', '-Wextra', '-Wno-unused-parameter'],
  // Binding every symbol at load turns a Node that lacks one into a load error, and not a crash later.
  ...(process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : ['-fno-plt', '-Wl,-z,now,-z,relro']),
];

/** Returns undefined on success, and otherwise why it could not be done. A package names its own Node and compiler. */
export function compileKernel(output, extraFlags = [], { node = process.execPath, cc = process.env.CC } = {}) {
  const headers = [join(dirname(realpathSync(node)), '../include/node'), '/usr/include/node'].find((path) =>
    existsSync(join(path, 'node_api.h')),
  );
  if (!headers) return "Node's C headers are not installed (on Debian: apt install libnode-dev)";
  const [compiler, ...compilerFlags] = (cc || 'cc').trim().split(/\s+/);
  const sources = readdirSync(KERNEL_SOURCES).filter((name) => name.endsWith('.c'));
  // A running relay may have the old file mapped, so that file is replaced and never written to.
  const temporary = `${output}.${process.pid}.tmp`;
  mkdirSync(dirname(output), { recursive: true });
  const { error, status, stderr } = spawnSync(
    compiler,
    [...compilerFlags, ...FLAGS, ...extraFlags, '-isystem', headers, '-o', temporary, ...sources],
    { cwd: KERNEL_SOURCES, encoding: 'utf8' },
  );
  if (status === 0) {
    renameSync(temporary, output);
    return undefined;
  }
  rmSync(temporary, { force: true });
  if (error?.code === 'ENOENT') return `there is no C compiler "${compiler}" (on Debian: apt install gcc libc6-dev)`;
  return `"${compiler}" failed:\n${error?.message ?? stderr.trim()}`;
}
