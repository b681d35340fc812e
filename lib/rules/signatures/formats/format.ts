/* eslint-disable no-control-regex -- these match bytes */
/** What a format is recognised by. */
export interface Content {
  /** The first 64 KiB: as Latin-1, which keeps every byte, or for the text formats as text. */
  head: string;
  size: number;
  /** What a container holds: a zip's entries, a compound file's streams, a movie's tracks. */
  members: string[];
}

export interface Mark {
  test(head: string, content: Content): boolean;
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
  test: (head, content) => marks.every((mark) => mark.test(head, content)),
});

export const not = (mark: Mark): Mark => ({ test: (head, content) => !mark.test(head, content) });

export const member = (name: RegExp): Mark => ({
  test: (_, { members }) => members.some((each) => name.test(each)),
});

/** For a mark of mere letters, with which a text could start too. */
export const binary = (mark: RegExp): Mark => all(mark, /[\0-\x08]/);
