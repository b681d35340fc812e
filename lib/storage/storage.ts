/** Bytes as they arrive, in batches so that one write can take many chunks. */
export type ByteSource = AsyncIterable<Buffer[]>;

/** Both ends are included, as in HTTP. */
export interface ByteRange {
  start: number;
  end: number;
}

/** Where bytes live. A location is a path on disk, or an `s3://` URL. */
export interface Storage {
  readonly partials: PartialStore;

  /**
   * Stores a form's file and gives its location. `maxSize` bounds what the source can give.
   * If the source throws, so does this, and nothing stays.
   */
  writeTemp(formId: string, index: number, source: ByteSource, maxSize: number): Promise<string>;

  /** A missing file is no error. */
  removeTemp(location: string): Promise<void>;

  /** Reads a temporary or a saved file. */
  read(location: string, range?: ByteRange): AsyncIterable<Buffer>;

  /**
   * Moves a temporary file to its place, whole or not at all. Without `overwrite` it takes the
   * first free numbered name, whoever else is racing for it.
   */
  publish(location: string, size: number, destination: Destination): Promise<Published>;

  /** The saved files, or those under a folder among them. */
  tree(folder?: string): FileTree;

  /** Removes our temporary data last changed before `time`, unless its form or upload is in use. */
  sweep(time: number, isInUse: (id: string) => Promise<boolean>): Promise<void>;
}

/** Where a storage holds an upload's acknowledged bytes. It is JSON, and opaque to the caller. */
export type Layout = object;

export interface PartialUpload {
  id: string;
  size: number;
  /** How many bytes are acknowledged. */
  offset: number;
  layout?: Layout;
  /** Rises whenever an earlier writer may still be running. */
  epoch: number;
}

/**
 * The bytes of resumable uploads. A writer of an earlier epoch can wake at any moment, in any
 * method: nothing that it then does may change a byte that a later layout holds.
 */
export interface PartialStore {
  /**
   * Stores bytes after `offset` and gives the layout that includes them. The old layout stays
   * valid. If the source throws, so does this, and the new bytes go.
   */
  append(upload: PartialUpload, source: ByteSource): Promise<Layout>;

  /** Joins a complete upload into one temporary file. The caller records the layout it gives. */
  assemble(upload: PartialUpload): Promise<{ location: string; layout: Layout }>;

  /** Once `upload.layout` is recorded, frees what only `previous` needed. */
  prune(upload: PartialUpload, previous: Layout): Promise<void>;

  /** Whether the acknowledged bytes are still there. */
  holds(upload: PartialUpload): Promise<boolean>;

  remove(upload: PartialUpload): Promise<void>;
}

export interface Destination {
  /** Chosen by the app: absolute, or relative to the root and inside it. */
  dir: string;
  /** Clean segments, perhaps from the client. They must not lead out of `dir`. */
  folders: string[];
  name: string;
  overwrite: boolean;
}

export interface Published {
  savedPath: string;
  name: string;
  key: string;
}

export interface TreeEntry {
  key: string;
  isFolder: boolean;
  /** It is there, but no key leads to it: its name is not UTF-8, or not a sound path. */
  isUnreachable?: boolean;
  size: number;
  modified: Date;
}

export interface OpenFile {
  size: number;
  modified: Date;
  /** Strong and quoted. */
  etag: string;
  /** Gives exactly the bytes asked for, or throws. */
  read(range: ByteRange): AsyncIterable<Buffer>;
  close(): Promise<void>;
}

/** Saved files by key. What lies outside the root or in temporary storage does not exist here. */
export interface FileTree {
  stat(key: string): Promise<TreeEntry | undefined>;
  open(key: string): Promise<OpenFile | undefined>;
  /** Every file under a folder, and every empty folder, a few at a time. */
  walk(key: string): AsyncIterable<TreeEntry>;
  /** Whether there was such a file. */
  remove(key: string): Promise<boolean>;
}
