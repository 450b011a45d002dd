// A plain reference for the arithmetic of parity, which shares no code with the product.

/** In GF(2^8), bit by bit. */
export function product(a: number, b: number): number {
  let sum = 0;
  for (let bit = 0; bit < 8; bit++) if (b & (1 << bit)) sum ^= a << bit;
  for (let bit = 14; bit >= 8; bit--) if (sum & (1 << bit)) sum ^= 0x11d << (bit - 8);
  return sum;
}

const bytes = [...Array(256).keys()];
const inverses = bytes.map((byte) => bytes.find((it) => product(it, byte) === 1));

export const quotient = (a: number, b: number): number => product(a, inverses[b]);

/** As docs/format.md has it. */
export const factorIn = (row: number, link: number, column: number, stripeWidth: number): number =>
  row === 0 ? 1 : 1 + link * stripeWidth + column;
