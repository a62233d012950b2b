import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { toBase64 } from '../../../shared/bytes/encoding.ts';
import { sha256 } from '../../../shared/crypto/digests.ts';
import { formatTime } from '../../../shared/util/time.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import { decompress, ENCODINGS } from '../../directory/http/compression.ts';
import { targetOf } from '../load/identities.ts';
import { sampleMicrodescriptors } from '../load/microdescriptors.ts';
import type { Network } from '../network.ts';
import { Peer } from '../stress/peer.ts';
import { costOf, startArena } from './arena.ts';
import { cpuMeasures, cpuValues, forBoth, PAUSE, type Workload } from './workload.ts';

const COUNT = 9000;
/** As a C tor client asks, over BEGIN_DIR. */
const PER_REQUEST = 500;
const ACCEPTED = 'x-tor-lzma, x-zstd, deflate, gzip, identity';
const CLIENTS = 5;
const MOST_ANSWER_BYTES = 16 << 20;

interface Request {
  readonly path: string;
  readonly texts: readonly string[];
}

export const MICRODESCRIPTORS: Workload = {
  name: 'microdescriptors',
  about: `a new client's download of ${COUNT} microdescriptors, ${PER_REQUEST} at a time over BEGIN_DIR`,
  measures: {
    // Without zstd no size is promised.
    size: {
      title: 'sent per client',
      unit: 'MB',
      better: 'lower',
      basis: 'size',
      ...(ENCODINGS.includes('x-zstd') && forBoth({ must: 1, aim: 1 })),
    },
    ...cpuMeasures('per client', 'ms', { all: forBoth({ must: 2, aim: 1 }) }),
    pause: PAUSE,
  },
  async setUp(setting) {
    const network = await startArena(setting, { needs: { isDirectoryCache: true } });
    const texts = sampleMicrodescriptors(Math.ceil(COUNT * Math.min(1, setting.effort)));
    const requests = inRequests(texts);
    await Promise.all(
      setting.contenders.map(({ nickname }) => restartWith(network, nickname, texts, requests[0] as Request)),
    );
    return async ({ nickname }) => {
      const [relay, { protocols }] = [network.node(nickname), network.descriptorOf(nickname)];
      const peer = new Peer(targetOf(relay, protocols), undefined);
      try {
        const answers: Buffer[] = [];
        const cost = await costOf(relay, async () => {
          for (let client = 0; client < CLIENTS; client++) {
            const { streams } = await peer.requireCircuit();
            answers.push(...(await Promise.all(requests.map(({ path }) => fetch(toDuplex(streams.beginDir()), path)))));
          }
        });
        await Promise.all(answers.map((answer, index) => check(answer, requests[index % requests.length]?.texts)));
        const size = answers.reduce((sum, { length }) => sum + length, 0) / CLIENTS / 1e6;
        return { size, ...cpuValues(cost.cpu, CLIENTS / 1000), pause: cost.pauseMs };
      } finally {
        peer.close();
      }
    };
  },
};

/** A client sorts what it lacks by digest, which scatters each family over the requests. */
function inRequests(texts: readonly string[]): Request[] {
  const all = texts.map((text) => ({ text, digest: sha256(Buffer.from(text)) }));
  all.sort((a, b) => a.digest.compare(b.digest));
  return Array.from({ length: Math.ceil(all.length / PER_REQUEST) }, (_, index) => {
    const some = all.slice(index * PER_REQUEST, (index + 1) * PER_REQUEST);
    const path = `/tor/micro/d/${some.map(({ digest }) => toBase64(digest)).join('-')}`;
    return { path, texts: some.map(({ text }) => text) };
  });
}

/** Either program keeps for a week whatever it finds in its cache, listed or not. */
async function restartWith(network: Network, name: string, texts: readonly string[], sample: Request): Promise<void> {
  const [relay, { protocols }] = [network.node(name), network.descriptorOf(name)];
  const { daemon } = relay;
  await daemon.stop();
  const annotation = `@last-listed ${formatTime(Date.now())}\n`;
  writeFileSync(join(daemon.dataDirectory, 'cached-microdescs'), texts.map((text) => annotation + text).join(''));
  daemon.start();
  await daemon.waitUntil('it to serve its cache', async () => {
    const peer = new Peer(targetOf(relay, protocols), undefined);
    const ask = async (): Promise<void> => {
      const { streams } = await peer.requireCircuit();
      await check(await fetch(toDuplex(streams.beginDir()), sample.path), sample.texts);
    };
    return ask()
      .then(
        () => true,
        () => false,
      )
      .finally(() => peer.close());
  });
}

async function fetch(stream: Duplex, path: string): Promise<Buffer> {
  stream.write(`GET ${path} HTTP/1.0\r\nAccept-Encoding: ${ACCEPTED}\r\n\r\n`);
  return Buffer.concat(await stream.toArray());
}

async function check(answer: Buffer, expected: readonly string[] = []): Promise<void> {
  const head = answer.toString('latin1', 0, answer.indexOf('\r\n\r\n') + 4);
  if (!head.startsWith('HTTP/1.0 200 ')) throw new Error(`the relay answered "${head.split('\r')[0]}"`);
  const encoding = ENCODINGS.find((name) => head.includes(`\r\nContent-Encoding: ${name}\r\n`));
  // Node 20 cannot read C tor's zstd.
  if (!encoding) return;
  const body = await decompress(answer.subarray(head.length), encoding, MOST_ANSWER_BYTES);
  const texts = body.toString('latin1').split(/^(?=onion-key)/m);
  if (texts.sort().join('') !== expected.toSorted().join('')) throw new Error('the relay sent wrong microdescriptors');
}
