/** How often each kind of thing has happened. */
export class Counts {
  readonly byKind: Record<string, number> = {};
  total = 0;

  add(kind, count = 1) {
    this.byKind[kind] = (this.byKind[kind] ?? 0) + count;
    this.total += count;
  }

  addAll(other: Counts) {
    for (const [kind, count] of Object.entries(other.byKind)) this.add(kind, count);
  }

  toString() {
    const kinds = Object.keys(this.byKind).sort();
    return kinds.map((kind) => `${kind} ${this.byKind[kind]}`).join(', ') || 'none';
  }
}
