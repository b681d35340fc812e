import type { ReadBuffers } from '../common/read-buffers.js';
import type { RecordStore } from '../state/record-store.js';

/**
 * Bytes as they arrive, in batches so that one write can take many chunks. A source must not look
 * at a batch that it has given, since storage may `dispose` of it.
 */
export type ByteSource = AsyncIterable<Buffer[]>;

/** Both ends are included, as in HTTP. */
export interface ByteRange {
  start: number;
  end: number;
}

/** A temporary file's location, or bytes in memory. */
export type TempSource = string | Buffer;

/** What `copyIn` saves: a temporary or a saved file of any storage, or bytes in memory. */
export interface SourceFile {
  /** With `location`, lets a storage of the same kind copy the file without reading it. */
  storage?: Storage;
  location?: string;
  size: number;
  /** Of a saved file, which may be replaced during the copy. */
  etag?: string;
  /** Gives exactly `size` bytes, or throws. */
  read(): AsyncIterable<Buffer>;
  /**
   * `copy`: the source lives on, so the two must share nothing. `link`: the source must stay for
   * now, but is about to go. `take`: it may be gone afterwards. The caller removes what is left.
   */
  use: 'copy' | 'link' | 'take';
}

/** Where bytes live. A location is a path on disk, or an `s3://` URL. */
export interface Storage {
  readonly partials: PartialStore;
  /** There if a client can send its bytes straight to this storage. */
  readonly direct?: DirectStore;

  /** Lends the state store to a storage that cannot reserve a name by itself. */
  useState?(state: RecordStore): void;

  /**
   * Stores a temporary file and gives its location. `maxSize` bounds what the source can give.
   * If the source throws, so does this, and nothing stays.
   */
  writeTemp(formId: string, index: number, source: ByteSource, maxSize: number): Promise<string>;

  /** Throws STORAGE_FULL while new bytes would be refused. */
  checkFreeSpace?(): Promise<void>;

  /** A missing file is no error. */
  removeTemp(location: string): Promise<void>;

  /** Reads a temporary or a saved file. */
  read(location: string, range?: ByteRange): AsyncIterable<Buffer>;

  /**
   * Moves a file to its place, whole or not at all. Without `overwrite` it takes the first
   * free numbered name, whoever else is racing for it.
   */
  publish(source: TempSource, size: number, destination: Destination): Promise<Publication>;

  /** As `publish`, for a file that is not one of this storage's temporary files. */
  copyIn(source: SourceFile, destination: Destination): Promise<Publication>;

  /** Whether the other storage's files could be reached through this one. */
  overlaps(other: Storage): boolean | Promise<boolean>;

  /** Whether the destination's name is that of an existing folder. */
  isFolder(destination: Destination): Promise<boolean>;

  /** The saved files, or those under a folder among them. */
  tree(folder?: string): FileTree;

  /** Removes our temporary data last changed before `time`, unless its form or upload is in use. */
  sweep(time: number, isInUse: (id: string) => Promise<boolean>): Promise<void>;
}

/** Where a storage holds an upload's acknowledged bytes. It is JSON, and opaque to the caller. */
export type Layout = object;

export interface PartialUpload {
  id: string;
  /** The file's length. While that is not known, the most that it may come to, or Infinity. */
  size: number;
  /** How many bytes are acknowledged. */
  offset: number;
  layout?: Layout;
  /** Rises whenever an earlier writer may still be running. */
  epoch: number;
  /** No record names these bytes yet, so they need not outlast a power cut until `flush`. */
  defersFlush?: boolean;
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

  /**
   * Gives the layout of a complete upload that holds the source's `upload.size` bytes. The source
   * stays, and `assemble` has nothing to copy.
   */
  adopt(upload: PartialUpload, source: TempSource): Promise<Layout>;

  /** Joins a complete upload into one temporary file. The caller records the layout it gives. */
  assemble(upload: PartialUpload): Promise<{ location: string; layout: Layout }>;

  /** Makes bytes that were stored with `defersFlush` outlast a power cut. */
  flush?(upload: PartialUpload): Promise<void>;

  /** Once `upload.layout` is recorded, frees what only `previous` needed. */
  prune(upload: PartialUpload, previous: Layout): Promise<void>;

  /**
   * Whether the acknowledged bytes are still there. To a routine check, between two blocks, a
   * storage that bills each call may say yes unseen: a loss then fails `append` or `assemble`.
   */
  holds(upload: PartialUpload, options?: { isQuickCheck?: boolean }): Promise<boolean>;

  remove(upload: PartialUpload): Promise<void>;
}

export interface StoredPart {
  /** From 1. */
  number: number;
  size: number;
  etag: string;
}

/** Uploads whose parts the client stores itself. `PartialStore` checks and removes them. */
export interface DirectStore {
  /** Gives the layout of an upload with no parts yet. */
  begin(upload: PartialUpload): Promise<Layout>;

  /** A URL that takes this part by PUT, until it expires or the upload is joined or removed. */
  signPart(
    upload: PartialUpload,
    number: number,
    size: number,
    lifetimeMs: number,
  ): Promise<string>;

  /** The parts that have arrived. Their sizes are the client's doing, and must be checked. */
  list(upload: PartialUpload): Promise<StoredPart[] | 'joined' | 'lost'>;

  /**
   * Joins what `list` gave into a file that no URL can change, and gives its layout, for `assemble`.
   * Gives `undefined` if the parts have changed since.
   */
  join(upload: PartialUpload, parts: StoredPart[] | 'joined'): Promise<Layout | undefined>;
}

export interface Destination {
  /** Chosen by the app: absolute, or relative to the root and inside it. */
  dir: string;
  /** Clean segments, perhaps from the client. They must not lead out of `dir`. */
  folders: string[];
  name: string;
  overwrite: boolean;
  /** Leaves a temporary source for the caller to remove, and asks for an `undo`. */
  isUndoable?: boolean;
  /** The app was never told the temporary file's path, so the file is as the storage wrote it. */
  isUntouched?: boolean;
}

export interface Published {
  savedPath: string;
  name: string;
  key: string;
}

export interface Publication extends Published {
  /**
   * There with `isUndoable`, unless with `overwrite`. Removes the very file that was saved, and the
   * folders that the save made and left empty. The source is then whole, or else gone.
   */
  undo?: () => Promise<void>;
}

export interface TreeEntry {
  key: string;
  isFolder: boolean;
  /** It is there, but no key leads to it: its name is not UTF-8, or not a sound path. */
  isUnreachable?: boolean;
  size: number;
  modified: Date;
  /** When it got its key, if that was later than `modified`. */
  savedAt?: Date;
  /** From `stat`: tells a file from any later one under its key. */
  version?: string;
}

export interface SignedHeaders {
  contentType: string;
  contentDisposition: string;
  cacheControl: string;
}

export interface OpenFile {
  location: string;
  /** As `stat` gives it, but of the very file that is open. */
  version: string;
  size: number;
  modified: Date;
  /** Strong and quoted. */
  etag: string;
  /** Gives exactly the bytes asked for, or throws. It may take their memory from `buffers`. */
  read(range: ByteRange, buffers?: ReadBuffers): AsyncIterable<Buffer>;
  close(): Promise<void>;
  /**
   * A URL at which a bucket serves the file to a GET, with these headers. It lasts 15 minutes by
   * default, and 7 days at most.
   */
  signUrl?(headers: SignedHeaders, lifetimeMs?: number): Promise<string>;
}

/** Saved files by key. What lies outside the root or in temporary storage does not exist here. */
export interface FileTree {
  stat(key: string): Promise<TreeEntry | undefined>;
  open(key: string): Promise<OpenFile | undefined>;
  /** Every file under a folder, and every empty folder, a few at a time. */
  walk(key: string): AsyncIterable<TreeEntry>;
  /** Whether there was such a file. With `version`, any other file under the key stays. */
  remove(key: string, version?: string): Promise<boolean>;
  /** Removes a folder below the root with all in it, and gives the number of files. */
  removeFolder(key: string): Promise<number>;
  /** Whether two keys name one file, where it can have several: on a disk that ignores case, say. */
  isSame?(key: string, other: string): Promise<boolean>;
}
