import { connectLocally } from './sockets.ts';
import { PATIENCE_MS } from './wait.ts';

/** One reading of a MetricsPort. */
export class Metrics {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }

  /** The total of the samples with this name and these labels. It throws if there is none, so a misspelling shows. */
  sum(name: string, labels: Readonly<Record<string, string>> = {}): number {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const values = [...this.text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)]
      .filter(([, found, pairs = '']) => found === name && wanted.every((pair) => `,${pairs}`.includes(`,${pair}`)))
      .map(([, , , value]) => Number(value));
    if (values.length === 0) throw new Error(`there is no metric ${name}{${wanted.join(',')}}`);
    return values.reduce((total, value) => total + value);
  }
}

/** C tor leaves the connection open after its answer, so this goes by Content-Length. */
export async function readMetrics(port: number): Promise<Metrics> {
  const socket = await connectLocally(port);
  socket.setTimeout(PATIENCE_MS, () => socket.destroy(new Error('the MetricsPort did not answer')));
  socket.write('GET /metrics HTTP/1.0\r\n\r\n');
  let answer = '';
  let body = '';
  for await (const chunk of socket.setEncoding('latin1')) {
    answer += chunk;
    const headerEnd = answer.indexOf('\r\n\r\n');
    if (headerEnd < 0) continue;
    body = answer.slice(headerEnd + 4);
    if (body.length >= Number(/^content-length: *(\d+)/im.exec(answer.slice(0, headerEnd))?.[1])) break;
  }
  if (!/^HTTP\/1\.\d 200 /.test(answer)) throw new Error(`the MetricsPort answered "${answer.split('\r')[0]}"`);
  return new Metrics(body);
}
