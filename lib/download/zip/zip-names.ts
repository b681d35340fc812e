import { numberedName } from '../../common/file-names.js';

const fold = (name: string) => name.toUpperCase().toLowerCase();

/** Hands out paths that stay distinct where letter case is ignored. Folders of one name merge. */
export class ZipNames {
  readonly #taken = new Set<string>();
  readonly #folders = new Map<string, string>();
  readonly #lastNumbers = new Map<string, number>();

  /** Takes clean segments, and gives a path that ends in `/`, or is empty for the top. */
  folder(segments: string[]): string {
    return segments.reduce((parent, segment) => {
      const id = fold(parent + segment);
      const path = this.#folders.get(id) ?? `${this.file(parent, segment)}/`;
      this.#folders.set(id, path);
      return path;
    }, '');
  }

  file(folder: string, name: string): string {
    const id = fold(folder + name);
    let number = this.#lastNumbers.get(id) ?? 0;
    while (this.#taken.has(fold(folder + numberedName(name, number)))) number++;
    if (number > 0) this.#lastNumbers.set(id, number);
    const path = folder + numberedName(name, number);
    this.#taken.add(fold(path));
    return path;
  }
}
