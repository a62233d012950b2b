// Preloaded by scripts/sanitize.js into every thread, so that link threads too load the kernel under test.
const { dlopen } = process;
process.dlopen = (module, path, ...flags) =>
  dlopen(module, path.endsWith('/build/kernel.node') ? process.env.RAMSON_TEST_KERNEL : path, ...flags);
