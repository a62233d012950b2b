export const COLOURS = {
  ramson: '#1b7837',
  ramsonThreads: '#7fbf7b',
  tor: '#762a83',
  torVanilla: '#c2a5cf',
  rule: '#888',
  ink: '#222',
} as const;

type Attributes = Readonly<Record<string, string | number>>;

export function element(name: string, attributes: Attributes, children = ''): string {
  const pairs = Object.entries(attributes).map(
    ([key, value]) => ` ${key}="${typeof value === 'number' ? Number(value.toFixed(1)) : escaped(value)}"`,
  );
  return `<${name}${pairs.join('')}${children ? `>${children}</${name}>` : '/>'}`;
}

export function text(x: number, y: number, words: string, attributes: Attributes = {}): string {
  return element('text', { x, y, ...attributes }, escaped(words));
}

export function svg(title: string, width: number, height: number, parts: readonly string[]): string {
  const root = {
    xmlns: 'http://www.w3.org/2000/svg',
    width,
    height,
    viewBox: `0 0 ${width} ${height}`,
    'font-family': 'sans-serif',
    'font-size': 12,
    fill: COLOURS.ink,
  };
  return `${element('svg', root, ['', element('title', {}, escaped(title)), element('rect', { width, height, fill: 'white' }), ...parts, ''].join('\n'))}\n`;
}

/** For XML and HTML. XML has no way to write most control characters. */
export function escaped(words: string): string {
  return words.replace(/[^\P{Cc}\t\n]/gu, ' ').replace(/[<>&"]/g, (char) => `&#${char.charCodeAt(0)};`);
}
