/**
 * One stage of the parser: it splits, decodes or keeps bytes, at once, and throws if they are
 * malformed. The stages are chained, so a part's sink can be a decoder or another splitter.
 */
export interface ByteSink {
  /** The bytes may be kept, so the caller must not use their memory again. */
  write(bytes: Buffer): void;
  end(): void;
}
