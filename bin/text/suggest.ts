// Finds the word that a mistyped one was meant to be.

import distance from 'damerau-levenshtein';

export function suggest(typed: string, known: readonly string[]): string | undefined {
  const word = typed.toLowerCase();
  const [best] = known.map((name) => ({ name, edits: distance(word, name).steps })).sort((a, b) => a.edits - b.edits);
  if (best && best.edits <= Math.max(1, word.length / 3)) return best.name;
  return word.length < 4 ? undefined : known.find((name) => name.startsWith(word) || word.startsWith(`${name}_`));
}
