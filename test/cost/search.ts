// Looks for the input that costs a parser most. Cost hides in repetition, so most changes repeat a piece of the input.

/** A peer pays for a whole cell or packet, however little it puts in it. */
const LEAST_BYTES = 512;
const PIECES = [
  ...[
    ' ',
    '\t',
    '\n',
    '\r\n',
    '\0',
    '\xff',
    '\xc3\xa9',
    '0',
    '9',
    'a',
    '=',
    '-',
    '.',
    ',',
    ':',
    '"',
    '\\',
    '/',
    '+',
    '[',
  ],
  ...['1,', '0-63,', '1-65535,', ' a=1', ' a=0-63', 'a\n', '\n@a', '\n-', 'opt ', '\xc0\x0c', '\x01a'],
];
/** Replace a number in each copy of a piece: by all different ones, falling ones, or ones that share their low bits. */
const NUMBERINGS = [(copy) => copy + 1, (copy) => 2 * copy + 1, (copy) => 60_000 - copy, (copy) => copy * 65_536];

function mutate(text, maxBytes, random) {
  const below = (limit) => Math.floor(random() * limit);
  const pick = (list) => list[below(list.length)];
  // Lines are chosen alike whatever their length, or keys and signatures would get most of the attention.
  const lineAt = pick([
    0,
    ...Array.from(text.slice(0, 20_000).matchAll(/\n(?![\w+/]{64})/g), ({ index }) => index + 1),
  ]);
  const lineBytes = (text.indexOf('\n', lineAt) + 1 || text.length) - lineAt;
  const at = pick([
    lineAt,
    lineAt + lineBytes - 1,
    lineAt + below(lineBytes),
    lineAt + below(lineBytes),
    below(text.length),
  ]);
  const [before, after] = [text.slice(0, Math.max(0, at)), text.slice(Math.max(0, at))];
  const kind = below(10);
  if (kind === 0) return before + pick(PIECES) + after.slice(1);
  if (kind === 1) return before + String.fromCharCode(below(256)) + after.slice(1);
  if (kind === 2) return before + after.slice(1 + below(2 ** below(14)));
  const lines = new RegExp(`^(?:.*\\n){1,${1 + below(2 ** below(6))}}`).exec(after)?.[0];
  const keyword = `${/^\S*/.exec(after)[0]}\n`;
  const piece =
    pick([pick(PIECES), keyword, after.slice(0, 1 + below(24)), /^.[^ ,\n]*/s.exec(after)?.[0], lines]) || 'a';
  const room = Math.max(0, maxBytes - text.length) * pick([1, 1, 0.5, 0.1]);
  const numbering = pick([undefined, pick(NUMBERINGS)]);
  if (!numbering) return before + piece.repeat(room / piece.length) + after;
  const [, head, tail] = pick([/^(\D*)\d*(.*)$/s, /^(.*\D|)\d+(\D*)$/s, /^(\W*)\w*(.*)$/s]).exec(
    piece.slice(0, 600),
  ) ?? ['', piece, ''];
  let copies = '';
  for (let copy = 0; copies.length + piece.length + 12 < room; copy++) copies += head + numbering(copy) + tail;
  return before + copies + after;
}

/**
 * `costOf` measures one input, and `goesOn` says whether to try another. Returns the cost of the first sample, the dearest
 * input for each byte, and the dearest in all.
 */
export async function findDearest({ samples, maxBytes }, { costOf, goesOn, random }) {
  const measure = async (text, times) => {
    const bytes = Buffer.from(text.slice(0, maxBytes), 'latin1');
    let cost = Number.POSITIVE_INFINITY;
    for (let time = 0; time < times; time++) cost = Math.min(cost, await costOf(bytes));
    return { bytes, cost, perByte: cost / Math.max(bytes.length, LEAST_BYTES) };
  };
  const texts = samples.map((sample) => Buffer.from(sample, 'latin1').toString('latin1'));
  const usual = await measure(texts[0], 30);
  const dearest = { perByte: usual, cost: usual };
  while (goesOn()) {
    const [start] =
      random() < 0.7
        ? [texts[Math.floor(random() * texts.length)]]
        : [dearest[random() < 0.5 ? 'cost' : 'perByte'].bytes.toString('latin1')];
    let text = mutate(start, maxBytes, random);
    if (random() < 0.3) text = mutate(text, maxBytes, random);
    const first = await measure(text, 1);
    if (first.cost <= dearest.cost.cost && first.perByte <= dearest.perByte.perByte) continue;
    // A collection or a compilation may have fallen in that one run.
    const confirmed = await measure(text, 5);
    for (const key of ['cost', 'perByte']) if (confirmed[key] > dearest[key][key]) dearest[key] = confirmed;
  }
  return { usual, perByte: dearest.perByte, inAll: dearest.cost };
}
