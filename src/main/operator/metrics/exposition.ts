type Labels = Readonly<Record<string, string>>;

export type Sample = readonly [labels: Labels, value: number | boolean, suffix?: '_bucket' | '_sum' | '_count'];

export interface Metric {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly help: string;
  readonly samples: readonly Sample[];
}

/** One figure without labels, or several with. A metric whose figure is unknown is left out. */
type Figures = number | boolean | undefined | readonly Sample[];

export function counter(name: string, help: string, figures: Figures): Metric {
  return { name, type: 'counter', help, samples: toSamples(figures) };
}

export function gauge(name: string, help: string, figures: Figures): Metric {
  return { name, type: 'gauge', help, samples: toSamples(figures) };
}

/** One sample for each entry, with its key as the value of `label`. */
export function by(label: string, values: Readonly<Record<string, number | boolean>>, before: Labels = {}): Sample[] {
  return Object.entries(values).map(([key, value]) => [{ ...before, [label]: key }, value]);
}

/** Prometheus's text format. */
export function formatMetrics(metrics: readonly Metric[]): string {
  return metrics
    .filter(({ samples }) => samples.length > 0)
    .flatMap(({ name, type, help, samples }) => [
      `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n`,
      ...samples.map(
        ([labels, value, suffix = '']) => `${name}${suffix}${formatLabels(labels)} ${formatValue(value)}\n`,
      ),
    ])
    .join('');
}

export function formatValue(value: number | boolean): string {
  return value === Number.POSITIVE_INFINITY ? '+Inf' : String(Number(value));
}

function toSamples(figures: Figures): readonly Sample[] {
  if (figures === undefined) return [];
  return typeof figures === 'object' ? figures : [[{}, figures]];
}

function formatLabels(labels: Labels): string {
  const escaped = (value: string): string => value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n');
  const pairs = Object.entries(labels).map(([label, value]) => `${label}="${escaped(value)}"`);
  return pairs.length > 0 ? `{${pairs.join(',')}}` : '';
}
