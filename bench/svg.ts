// The little of SVG that the charts need.

type Attributes = Record<string, string | number>;

export const colours = { ink: '#24292f', grid: '#d8dee4', series: ['#0b62c4', '#d1570f', '#2c8a4b', '#8a4fbf'] };

const escape = (text: string): string => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);

export function element(name: string, attributes: Attributes, content = ''): string {
  const pairs = Object.entries(attributes).map(
    ([key, value]) => ` ${key}="${typeof value === 'number' ? Number(value.toFixed(1)) : escape(value)}"`,
  );
  return `<${name}${pairs.join('')}${content ? `>${content}</${name}>` : '/>'}`;
}

export const text = (x: number, y: number, words: string, attributes: Attributes = {}): string =>
  element('text', { x, y, ...attributes }, escape(words));

export const line = (x1: number, y1: number, x2: number, y2: number, stroke: string, more: Attributes = {}): string =>
  element('line', { x1, y1, x2, y2, stroke, ...more });

/** The white background keeps it legible on a dark page. */
export function picture(width: number, height: number, title: string, parts: readonly string[]): string {
  const attributes = {
    xmlns: 'http://www.w3.org/2000/svg',
    viewBox: `0 0 ${width} ${height}`,
    width,
    height,
    fill: colours.ink,
    'font-family': 'sans-serif',
    'font-size': 12,
  };
  const content = [
    element('title', {}, escape(title)),
    element('rect', { width, height, fill: '#ffffff' }),
    text(16, 26, title, { 'font-size': 15, 'font-weight': 'bold' }),
    ...parts,
  ];
  return `${element('svg', attributes, `\n${content.join('\n')}\n`)}\n`;
}
