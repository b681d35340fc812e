/* eslint-disable no-control-regex -- these match bytes */
/** What a format is recognised by. */
export interface Content {
  /** The first 64 KiB: as Latin-1, which keeps every byte, or for the text formats as text. */
  head: string;
  size: number;
  /** What a container holds: a zip's entries, a compound file's streams, a movie's tracks. */
  members: string[];
  /** Only the first few KiB have come, so the size and the members are not known. */
  isPartial?: boolean;
}

export interface Mark {
  /** `undefined` if the content is partial, and the rest of it decides. */
  test(head: string, content: Content): boolean | undefined;
}

export interface Format {
  mark: Mark;
  /** Each stands for a media type. The first applies whatever the file's name is. */
  extensions: string[];
  /** Further extensions that ordinary files of this format have. They give no media type. */
  alsoNamed: string[];
}

export const words = (list: string): string[] => list.split(' ').filter(Boolean);

export const format = (extensions: string, mark: Mark, alsoNamed = ''): Format => ({
  mark,
  extensions: words(extensions),
  alsoNamed: words(alsoNamed),
});

export const all = (...marks: Mark[]): Mark => ({
  test(head, content) {
    let result: true | undefined = true;
    for (const mark of marks) {
      const matches = mark.test(head, content);
      if (matches === false) return false;
      result &&= matches;
    }
    return result;
  },
});

export const not = (mark: Mark): Mark => ({
  test(head, content) {
    const matches = mark.test(head, content);
    return matches === undefined ? undefined : !matches;
  },
});

/** Every mark that can lie past the first few KiB needs this, or good files are refused early. */
export const anywhere = (mark: Mark): Mark => ({
  test: (head, content) => mark.test(head, content) || (content.isPartial ? undefined : false),
});

export const member = (name: RegExp): Mark =>
  anywhere({ test: (_, { members }) => members.some((each) => name.test(each)) });

/** For a mark of mere letters, with which a text could start too. */
export const binary = (mark: RegExp): Mark => all(mark, anywhere(/[\0-\x08]/));
