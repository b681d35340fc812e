import fs from 'node:fs';

/** A file of JSON lines that several processes add to. A line is one write, so a kill cuts none. */
export class SharedLog {
  readonly #file: number;
  readonly #buffer = Buffer.alloc(64 * 1024);
  #position = 0;
  #unfinishedLine = '';

  constructor(readonly path: string) {
    this.#file = fs.openSync(path, 'a+');
  }

  append(entry: object) {
    fs.writeSync(this.#file, `${JSON.stringify(entry)}\n`);
  }

  /** The entries that it has not given yet. */
  readNew(): any[] {
    let text = this.#unfinishedLine;
    const read = () => fs.readSync(this.#file, this.#buffer, { position: this.#position });
    for (let length; (length = read()); this.#position += length)
      text += this.#buffer.toString('latin1', 0, length);
    const lines = text.split('\n');
    this.#unfinishedLine = lines.pop();
    return lines.map((line) => JSON.parse(line));
  }

  close() {
    fs.closeSync(this.#file);
  }
}
