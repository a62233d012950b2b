import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { benchPlot, benchSections, seriesOfBench } from '../../src/main/lab/bench/present.ts';
import { resultsOf } from '../../src/main/lab/bench/results.ts';
import { runWorkload } from '../../src/main/lab/bench/run.ts';
import { CONTENDERS } from '../../src/main/lab/bench/workload.ts';
import { Unsupported } from '../../src/main/lab/contenders/support.ts';
import { checkComparable, compare } from '../../src/main/lab/report/compare.ts';
import { readEarlierRun } from '../../src/main/lab/report/earlier-run.ts';
import { ResultFiles } from '../../src/main/lab/report/files.ts';
import { describeIfBusy, startHostMeter } from '../../src/main/lab/report/host.ts';
import { htmlReport } from '../../src/main/lab/report/html.ts';
import { entrantOf } from '../../src/main/lab/report/run.ts';
import { figuresSection, ratiosSection } from '../../src/main/lab/report/sections.ts';
import { formatTable } from '../../src/main/lab/report/table.ts';
import { figuresOf, seriesOfStress } from '../../src/main/lab/stress/figures.ts';
import { stressSections } from '../../src/main/lab/stress/present.ts';
import { scratch } from '../config/helpers.ts';

const MIB = 2 ** 20;
const machine = {
  date: '2026-01-02T03:04:05Z',
  cpu: 'A CPU',
  cores: 2,
  memoryGiB: 1,
  node: 'v20',
  ramson: 'Ramson 0.1.0',
  tor: '0.4.9.11',
};
const QUIET = { seconds: 1, cores: 2, otherSeconds: 0.05 };
const BUSY = { ...QUIET, otherSeconds: 1 };
const CPU = { title: 'CPU', unit: 's', better: 'lower', target: { must: 1, aim: 1 } };
const RATE = { title: 'rate', unit: '', better: 'higher', basis: 'clock' };
const SIZE = { title: 'size', unit: 'KiB', better: 'lower', basis: 'size' };
const WORKLOAD = { name: 'load', measures: { cpu: CPU, rate: RATE, size: SIZE } };

const contenderOf = (name) =>
  CONTENDERS.find((one) => one.name === name) ?? {
    name,
    label: name,
    nickname: 'given',
    command: ['/bin/relay', name],
    torrc: [],
    version: 'Tor 1',
  };

function runOf(names, baseline = names[0]) {
  const programs = names.map((name) => entrantOf(contenderOf(name), machine));
  return {
    machine,
    commandLine: names.join(' '),
    programs,
    baseline,
    confidence: 0.95,
    gaps: [],
    notices: [],
    failures: [],
  };
}

/** `samples` has each program's values, one object for each round. */
function measured(samples, host = QUIET) {
  const run = runOf([...samples.keys()]);
  const taken = [...samples].map(([name, rounds]) => [contenderOf(name), rounds.map((values) => ({ values, host }))]);
  return { run, results: resultsOf(WORKLOAD, new Map(taken), run) };
}

const cpus = (byName, host) =>
  measured(new Map(Object.entries(byName).map(([name, all]) => [name, all.map((cpu) => ({ cpu }))])), host);

test('ratios have an interval, and a finding only where that leaves out 1', () => {
  const { run, results } = cpus({ old: [10, 20, 30], same: [11, 19, 30], slow: [12, 24.2, 35.7], once: [9] });
  expect(ratiosSection(run, results).table.rows).toEqual([
    ['load', 'CPU, s', '1.01 (0.84-1.22) no difference shown', '1.20 (1.18-1.23) worse', '0.90 not judged: one sample'],
  ]);
});

const GENERATOR = 'generator was the bottleneck';

test.each([
  [QUIET, 0.5, 0.99, [undefined, undefined, undefined]],
  [QUIET, 0.99, 0.99, [undefined, undefined, undefined]],
  [QUIET, 0.99, 0.7, [undefined, GENERATOR, undefined]],
  [QUIET, 0.99, 0.1, [GENERATOR, GENERATOR, undefined]],
  [BUSY, 0.5, 0.99, ['busy host', 'busy host', undefined]],
])(
  'on %j, with the generator %d busy and the relay %d, CPU, rate and size are doubted: %j',
  (host, generatorBusy, relayBusy, doubts) => {
    const rounds = (factor) =>
      [1, 1.01, 1.02].map((cpu) => ({ cpu: cpu * factor, rate: cpu * factor, size: cpu * factor }));
    const ours = rounds(2).map((values) => ({ ...values, generatorBusy, relayBusy }));
    const { run, results } = measured(new Map(Object.entries({ tor: rounds(1), ramson: ours })), host);
    const said = ratiosSection(run, results).table.rows.map((row) => /not judged: (.*)/.exec(row[2])?.[1]);
    expect(said).toEqual(doubts);
    expect(JSON.stringify(benchSections(run, results, [], [])).includes('MISSED')).toBe(!doubts[0]);
  },
);

test('a host is busy by the share of its cores that other work takes', () => {
  expect(describeIfBusy([QUIET, BUSY])).toBe('the host was busy: other work took 0.5 of its 2 cores');
  expect([[QUIET], [{ ...BUSY, cores: 32 }], []].map(describeIfBusy)).toEqual(Array(3).fill(undefined));
  const { seconds, cores, otherSeconds } = startHostMeter()();
  expect([seconds > 0, cores > 0, Number.isFinite(otherSeconds)]).toEqual([true, true, true]);
});

async function play(names, setUp, changes = {}) {
  const run = { ...runOf(names), ...changes };
  const sampling = { ...run, repeats: 3 };
  const plan = { run, contenders: names.map(contenderOf), sampling, effort: 1, progress() {} };
  return { run, ...(await runWorkload({ name: 'load', measures: { cpu: CPU }, setUp }, plan)) };
}

test('a program that lacks a feature, or fails, leaves the workload, and the rest go on', async () => {
  let count = 0;
  const { run, results } = await play(['good', 'lacking', 'broken', 'other'], async ({ contenders }) => {
    const lacking = contenders.find(({ name }) => name === 'lacking');
    if (lacking) throw new Unsupported(lacking, 'it is not an exit');
    return async ({ name }) => {
      if (name === 'broken' && ++count > 2) throw new Error('wrong bytes');
      return { cpu: 2 };
    };
  });
  expect(figuresSection(run, results).table.rows).toEqual([
    ['load', 'CPU, s', '2 (2-2)', 'not supported', 'failed', '2 (2-2)'],
  ]);
  expect([run.failures, results[0].contenders.other.samples]).toEqual([
    ['load failed: broken: wrong bytes'],
    [2, 2, 2],
  ]);
});

test.each([
  [['tor', 'ramson'], 1],
  [['a', 'b'], 3],
])('%j take turns to go first, in %d sets of processes', async (names, sets) => {
  const turns = [];
  await play(names, async () => {
    const set = [];
    turns.push(set);
    return async ({ name }) => ({ cpu: set.push(name) });
  });
  const kept = turns.flatMap((set) => set.slice(2)).map((name) => names.indexOf(name));
  expect([turns.length, kept]).toEqual([sets, [1, 0, 0, 1, 1, 0]]);
});

test.each([
  [['tor', 'ramson'], {}, true],
  [['tor', 'ramson'], { line: { delayMs: 5 } }, false],
  [['tor', 'torVanilla'], {}, false],
  [['tor', 'mine'], {}, false],
])("a report of %j with %j has Ramson's targets: %s", async (names, changes, expected) => {
  const { run, results, memory } = await play(names, async () => async () => ({ cpu: 1 }), changes);
  const html = htmlReport('Title', run, benchSections(run, results, memory, []));
  expect([/target/i.test(html), /target/i.test(JSON.stringify(results))]).toEqual([expected, expected]);
});

const ODD = ['<script>alert(1)</script>', '"><img src=x>', '__proto__', 'constructor', "it's a | b & c"];
const trial = (program, peak) => {
  const idle = { seconds: 0, rss: 20 * MIB };
  return {
    ...{
      scenario: 'load',
      program,
      round: 1,
      limitMiB: 64,
      connectionsMiB: 32,
      load: 'much',
      loadSeconds: 1,
      doubts: {},
    },
    ...{ idle, after: { ...idle, seconds: 2 }, samples: [idle], peakRss: peak * MIB, download: { bytes: 1 } },
    ...{ newClients: { tried: 1, served: 1 }, quiet: { longestSeconds: 0.2, medianSeconds: 0.01 } },
  };
};

test('names stay text in every file, and programs that were not run are in none', () => {
  const { run, results } = measured(new Map(ODD.map((name) => [name, [{ cpu: 1 }, { cpu: 2 }]])));
  run.notices.push(ODD[0]);
  run.failures.push(ODD[1]);
  const memory = ODD.map((program) => ({ workload: 'load', program, rss: [[1, 20]] }));
  const trials = ODD.flatMap((name) => [trial(name, 90), trial(name, 95)]);
  const pages = [
    htmlReport('Title', run, benchSections(run, results, memory, [])),
    htmlReport('Title', run, stressSections(run, trials, figuresOf(trials, run), [])),
    benchPlot(run, results),
  ];
  for (const page of pages) {
    expect(page).not.toMatch(/<script|<img|<link|C tor|Ramson,|threads|[Tt]arget|NaN|undefined/);
    const shown = [...page.matchAll(/<text[^>]*>([^<]*)</g)].map(([, words]) =>
      words.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code)),
    );
    expect(shown).toEqual(expect.arrayContaining(ODD));
  }
  expect(seriesOfBench(JSON.parse(JSON.stringify(results))).map(({ program }) => program)).toEqual(ODD);
  const { header, rows } = figuresSection(run, results).table;
  expect(formatTable(header, rows)).toContain("it's a \\| b & c");
});

test('a relay that closed the quiet circuit has no figure for its waits', () => {
  const closed = { ...trial('b', 90), quiet: { longestSeconds: 0.001, medianSeconds: 0.001, failure: 'ended' } };
  const figures = figuresOf([trial('a', 90), closed, trial('a', 90), trial('b', 90)], runOf(['a', 'b']));
  expect(figures.map(({ contenders }) => Object.keys(contenders).join())).toEqual(['a,b', 'a,b', 'a', 'a']);
});

test('a second run sets the first aside, and says so, even if both are under way', () => {
  const path = scratch();
  const said = [];
  const [first, second] = [1, 2].map(() => new ResultFiles(path(), 'bench', (line) => said.push(line)));
  const write = (files, text) => files.write({ json: text, svg: text, html: text });
  write(first, 'a');
  write(first, 'b');
  expect(said).toEqual([]);
  write(second, 'c');
  write(first, 'd');
  expect(['bench.1.json', 'bench.2.html', 'bench.json'].map((name) => readFileSync(path(name), 'utf8'))).toEqual([
    'b',
    'c',
    'd',
  ]);
  expect([readdirSync(path()).length, said.length, said[0].includes(path('bench.1.json'))]).toEqual([9, 2, true]);
});

const earlierFrom = (content, seriesOf = seriesOfBench) =>
  readEarlierRun(scratch({ old: content })('old'), 'bench', seriesOf);
const asFile = ({ run, results }) => JSON.stringify({ ...run, effort: 1, results });
const times = (factor) => [10, 10.1, 9.9].map((value) => value * factor);

test.each([
  ['nothing changed', { a: times(1) }, { a: times(1) }, QUIET, 0, 'no difference shown'],
  ['it is slower', { a: times(1) }, { a: times(1.2) }, QUIET, 2, 'REGRESSION'],
  ['it is a little slower', { a: times(1) }, { a: times(1.04) }, QUIET, 0, 'worse, within the tolerance'],
  ['it is faster', { a: times(1) }, { a: times(0.8) }, QUIET, 0, 'better'],
  [
    'the host is slower for tor too',
    { tor: times(1), a: times(1) },
    { tor: times(2), a: times(2) },
    QUIET,
    0,
    'no difference shown',
  ],
  [
    'a faster host hides it',
    { tor: times(1), a: times(1) },
    { tor: times(0.5), a: times(0.9) },
    QUIET,
    2,
    'REGRESSION',
  ],
  ['tor alone is slower', { tor: times(1) }, { tor: times(2) }, QUIET, 2, 'REGRESSION'],
  ['the host is busy', { a: times(1) }, { a: times(2) }, BUSY, 3, 'not judged: busy host'],
  ['there is one sample', { a: [1] }, { a: [2] }, QUIET, 3, 'not judged: one sample'],
])('--compare when %s', (_, before, now, host, status, finding) => {
  const { run, results } = cpus(now, host);
  expect(compare(earlierFrom(asFile(cpus(before))), run, results, 0.05)).toMatchObject({
    status,
    changes: [{ finding }],
  });
});

test('--compare does not trust an earlier run on a busy host, and counts a lost workload', () => {
  const { run, results } = cpus({ a: times(1) });
  expect(compare(earlierFrom(asFile(cpus({ a: times(2) }, BUSY))), run, results, 0.05).status).toBe(3);
  const gaps = [{ workload: 'load', program: 'a', is: 'not supported' }];
  expect(compare(earlierFrom(asFile({ run, results })), { ...run, gaps }, [], 0.05).status).toBe(2);
});

test('--compare reads the files of the first release, also as Windows saves them', () => {
  const contenders = { ramson: { samples: times(1) }, tor: { samples: times(2) } };
  const old = JSON.stringify({
    machine,
    repeats: 3,
    effort: 1,
    results: [{ workload: 'load', measure: 'cpu', contenders }],
  });
  const { run, results } = cpus({ tor: times(1), ramson: times(1) });
  for (const bytes of [old, `\ufeff${old}`, Buffer.from(`\ufeff${old}`, 'utf16le')]) {
    expect(compare(earlierFrom(bytes), run, results, 0.05).changes).toMatchObject([
      { before: 0.5, now: 1, finding: 'REGRESSION' },
    ]);
  }
  const result = { scenario: 'load', program: 'ramson', limitMiB: 64, peakRss: 100 * MIB, idle: { rss: 20 * MIB } };
  const figures = figuresOf(
    [150, 151, 152].map((peak) => trial('ramson', peak)),
    run,
  );
  expect(
    compare(earlierFrom(JSON.stringify({ results: [result] }), seriesOfStress), run, figures, 0.05).changes,
  ).toMatchObject([
    { measure: 'peak', before: 100, finding: 'REGRESSION' },
    { measure: 'growth', before: 80, finding: 'REGRESSION' },
  ]);
});

const GOOD = asFile(cpus({ a: times(1) }));

test.each([
  ['', {}, 'is damaged'],
  [GOOD.slice(0, 200), {}, 'is damaged'],
  ['null', {}, 'the top level is not an object'],
  ['{"results":{}}', {}, 'no list of "results"'],
  ['{"results":[null]}', {}, 'a result is not an object'],
  [JSON.stringify({ results: [trial('a', 1)] }), {}, 'is not from ramson bench: a result has no "workload"'],
  [GOOD.replace('[10,', '["10",'), {}, 'the samples of a in load are not numbers'],
  ['{"results":[]}', {}, 'has no figures'],
  [GOOD, { workloads: ['ntor'] }, 'has none of these workloads, only "load"'],
  [GOOD, { programs: ['b'] }, 'has none of these programs, only "a"'],
  [GOOD, { effort: 2 }, 'was taken with --effort 1'],
  [GOOD, { line: { delayMs: 0, bytesPerSecond: MIB } }, 'was taken without --bandwidth'],
])('--compare refuses file %#, and says why', (content, change, message) => {
  const planned = { workloads: ['load'], programs: ['a'], effort: 1, ...change };
  expect(() => checkComparable(earlierFrom(content), planned)).toThrow(message);
});
