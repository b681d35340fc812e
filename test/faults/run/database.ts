import type { SharedLog } from './shared-log.js';

/** A post's file. Keys come round again, so a row is known by its key and the run that added it. */
export interface Row {
  key: string;
  run: string;
}

export const isRow = (row: Row) => (other: Row) => other.key === row.key && other.run === row.run;

interface Commit {
  run: string;
  post: string;
  added: string[];
  removed: Row[];
}

/**
 * Stands for the app's database: a list of commits on another disk, which outlasts kills and power
 * cuts. Every reader replays it, and so all agree on which of two racing commits has won.
 */
export class Database {
  readonly #rowsByPost = new Map<string, Row[]>();
  readonly #commitsByRun = new Map<string, Commit>();
  #latestPosts: string[] = [];

  constructor(readonly log: SharedLog) {}

  get rows(): Row[] {
    this.#catchUp();
    return [...this.#rowsByPost.values()].flat();
  }

  get commits(): Commit[] {
    this.#catchUp();
    return [...this.#commitsByRun.values()];
  }

  /** The last few posts to have been made. */
  get latestPosts(): string[] {
    this.#catchUp();
    return this.#latestPosts;
  }

  rowsOf(post: string): Row[] {
    this.#catchUp();
    return this.#rowsByPost.get(post) ?? [];
  }

  commitOf(run: string): Commit | undefined {
    this.#catchUp();
    return this.#commitsByRun.get(run);
  }

  /** Gives false, and changes nothing, if another commit has removed one of the rows first. */
  commit(commit: Commit): boolean {
    this.log.append(commit);
    return !!this.commitOf(commit.run);
  }

  #catchUp() {
    for (const commit of this.log.readNew() as Commit[]) {
      const { run, post, added, removed } = commit;
      const rows = this.#rowsByPost.get(post) ?? [];
      const kept = rows.filter((row) => !removed.some(isRow(row)));
      if (kept.length + removed.length !== rows.length) continue;
      if (!this.#rowsByPost.has(post)) this.#latestPosts = [...this.#latestPosts, post].slice(-8);
      this.#rowsByPost.set(post, [...kept, ...added.map((key) => ({ key, run }))]);
      this.#commitsByRun.set(run, commit);
    }
  }
}
