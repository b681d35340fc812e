import { once } from 'node:events';
import type { Writable } from 'node:stream';
import archiver from 'archiver';

export interface EntryHead {
  /** A folder's ends in `/`. */
  name: string;
  date: Date;
  size: number;
  /** Final before a stored entry's first bytes are written, and before any entry's last. */
  crc: number;
  /** Otherwise its bytes are a deflate stream. */
  isStored: boolean;
}

/** The internals of compress-commons, which writes archiver's headers. package.json pins both. */
interface Engine extends Writable {
  _appendBuffer(record: EngineRecord, source: Buffer, done: () => void): void;
  _writeLocalFileHeader(record: EngineRecord): void;
  _afterAppend(record: EngineRecord): void;
}

const ENGINE_METHODS = ['_appendBuffer', '_writeLocalFileHeader', '_afterAppend'] as const;

interface EngineRecord {
  setCrc(crc: number): void;
  setSize(size: number): void;
  setCompressedSize(size: number): void;
}

interface OpenEntry {
  record: EngineRecord;
  packedSize: number;
  done(): void;
}

/**
 * Has archiver write the headers, the directory and Zip64 around bytes that are packed already.
 * By itself it takes every CRC in JavaScript, and deflates one file at a time at one level.
 */
export class ZipContainer {
  readonly output = archiver('zip', { forceLocalTime: true });
  readonly #engine = engineOf(this.output);
  readonly #stopping = new AbortController();
  #open?: OpenEntry;

  constructor() {
    this.output.on('error', () => this.#stopping.abort());
    this.#engine._appendBuffer = (record, _source, done) =>
      this.output.emit('turn', { record, packedSize: 0, done } satisfies OpenEntry);
  }

  /** Adds packed bytes to an entry, and waits while the reader is behind. */
  async write(head: EntryHead, bytes: Buffer, isLast: boolean): Promise<void> {
    this.#stopping.signal.throwIfAborted();
    const entry = (this.#open ??= await this.#begin(head));
    entry.packedSize += bytes.length;
    if (bytes.length > 0) this.#engine.write(bytes);
    if (isLast) this.#end(head, entry);
    if (this.#engine.writableNeedDrain) await once(this.#engine, 'drain', this.#stopping);
  }

  /** A failure comes out of `output`. */
  finish(): void {
    this.output.finalize().catch(() => undefined);
  }

  stop(): void {
    this.#stopping.abort();
    this.output.abort().destroy();
  }

  async #begin(head: EntryHead): Promise<OpenEntry> {
    const turn = once(this.output, 'turn', this.#stopping);
    this.output.append(Buffer.alloc(0), { name: head.name, date: head.date, store: head.isStored });
    const [entry] = (await turn) as [OpenEntry];
    if (head.isStored) describe(entry.record, head, head.size);
    this.#engine._writeLocalFileHeader(entry.record);
    return entry;
  }

  #end(head: EntryHead, entry: OpenEntry): void {
    describe(entry.record, head, entry.packedSize);
    this.#engine._afterAppend(entry.record);
    this.#open = undefined;
    entry.done();
  }
}

/** Throws if the internals have changed: a patch that no longer took hold would leave a zip hanging. */
export function engineOf(archive: object): Engine {
  const engine = (archive as { _module?: { engine?: Engine } })._module?.engine;
  if (engine && ENGINE_METHODS.every((name) => typeof engine[name] === 'function')) return engine;
  throw new Error(
    'Zips need the versions of archiver, zip-stream and compress-commons that nestjs-dext-upload pins. Remove any override of them.',
  );
}

function describe(record: EngineRecord, { crc, size }: EntryHead, packedSize: number): void {
  record.setCrc(crc);
  record.setSize(size);
  record.setCompressedSize(packedSize);
}
