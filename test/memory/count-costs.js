// Reads parsers and inputs as JSON, and prints what each parse cost. It needs --no-opt, so that every block is counted,
// and a young generation so large that nothing is collected during a parse.
import { Session } from 'node:inspector/promises';
import { PassThrough } from 'node:stream';

const session = new Session();
session.connect();
await session.post('Profiler.enable');
await session.post('Profiler.startPreciseCoverage', { callCount: true, detailed: true });

const built = (path) => import(`../../dist/${path}.js`);
const { parseEach } = await built('shared/documents/batch');
const { parseConsensus } = await built('shared/documents/consensus');
const { applyConsensusDiff } = await built('shared/documents/consensus-diff');
const { parseMicrodescriptor } = await built('shared/documents/microdescriptor');
const { parseServerDescriptor } = await built('shared/documents/server-descriptor');
const { parseExtraInfo } = await built('shared/documents/extra-info');
const { parseKeyCertificate } = await built('shared/documents/key-certificate');
const { verifyOuterLayer } = await built('shared/onion/descriptor/outer');
const { readMessage } = await built('main/directory/http/message');
const { Framer } = await built('shared/link/framer');

/** Work that Node does for a parser shows in no block of ours, so the bytes that it passes over are counted. */
let bytesPassed = 0;
const SPANS = {
  indexOf: (buffer, [, from], found) => (found < 0 ? buffer.length : found) - (Number.isInteger(from) ? from : 0),
  toString: (_buffer, _args, text) => text.length,
  copy: (_buffer, _args, count) => count,
};
for (const [name, span] of Object.entries(SPANS)) {
  const original = Buffer.prototype[name];
  Buffer.prototype[name] = function (...args) {
    const result = original.apply(this, args);
    bytesPassed += Math.max(0, span(this, args, result));
    return result;
  };
}

async function blocksRun() {
  const { result } = await session.post('Profiler.takePreciseCoverage');
  const ours = result.filter(({ url }) => url.includes('/dist/'));
  return ours
    .flatMap(({ functions }) => functions.flatMap(({ ranges }) => ranges))
    .reduce((sum, { count }) => sum + count, 0);
}

const allocated = ({ heapUsed, arrayBuffers } = process.memoryUsage()) => heapUsed + arrayBuffers;

const PARSERS = {
  consensus: parseConsensus,
  diff: (diff, from) => applyConsensusDiff(from, diff),
  microdescriptor: parseMicrodescriptor,
  microdescriptors: (text) => parseEach(text, 'onion-key', parseMicrodescriptor),
  descriptor: parseServerDescriptor,
  extraInfo: parseExtraInfo,
  certificate: parseKeyCertificate,
  onion: (text) => verifyOuterLayer(text, undefined),
  http(bytes) {
    const stream = new PassThrough();
    const message = readMessage(
      stream,
      ({ contentLength }) => ({ length: contentLength, maxBytes: 1 << 17 }),
      () => {},
    );
    for (let at = 0; at < bytes.length && stream.listenerCount('data') > 0; at += 100)
      stream.emit('data', bytes.subarray(at, at + 100));
    return message;
  },
  cells(bytes) {
    const framer = new Framer({ idBytes: 4, cell: () => true }, { charge() {}, release() {} });
    for (let at = 0; at < bytes.length; at += 10) framer.feed(bytes.subarray(at), Math.min(10, bytes.length - at));
  },
};

async function count(parser, texts) {
  const inputs = texts.map((text) => Buffer.from(text, 'latin1'));
  const run = async () => PARSERS[parser](...inputs);
  // The first run also compiles.
  await run().catch(() => {});
  await blocksRun();
  globalThis.gc();
  bytesPassed = 0;
  const before = allocated();
  const error = await run().then(
    () => undefined,
    ({ message }) => message,
  );
  return { memory: allocated() - before, bytes: bytesPassed, blocks: await blocksRun(), error };
}

let request = '';
for await (const piece of process.stdin.setEncoding('utf8')) request += piece;
const costs = {};
for (const [name, { parser, inputs }] of Object.entries(JSON.parse(request))) {
  costs[name] = [];
  for (const texts of inputs) costs[name].push(await count(parser, texts));
}
console.log(JSON.stringify(costs));
