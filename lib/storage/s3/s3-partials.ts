import { buffer } from 'node:stream/consumers';
import { finishAll, inParallel } from '../../common/concurrency.js';
import { randomId } from '../../common/ids.js';
import { KiB, totalLength } from '../../common/sizes.js';
import type { ByteSource, Held, Layout, PartialStore, PartialUpload } from '../storage.js';
import { storeInPieces, undoOnFailure } from './pieces.js';
import { type S3Bucket, tempKey } from './s3-bucket.js';
import { MIN_PART_SIZE, partSizeFor, S3Multipart } from './s3-multipart.js';
import type { S3Publisher } from './s3-publisher.js';

// A smaller last piece is written again with the next block, which keeps the list of pieces short.
const SMALL_PIECE = 256 * KiB;

interface Piece {
  key: string;
  length: number;
}

/** The file's bytes are the multipart upload's first `parts` parts, then the pieces. */
interface S3Layout {
  uploadId?: string;
  parts: number;
  pieces: Piece[];
}

const layoutOf = (layout?: Layout) => (layout ?? { parts: 0, pieces: [] }) as S3Layout;
const wholeKey = (id: string) => tempKey(id, 'whole');

/**
 * A block is first stored as pieces, each under a name that is never used again. Only acknowledged
 * pieces become parts. So a writer that wakes late can only write a part's own bytes over it.
 */
export class S3Partials implements PartialStore {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly publisher: S3Publisher,
  ) {}

  async append(upload: PartialUpload, source: ByteSource): Promise<Layout> {
    const before = layoutOf(upload.layout);
    const last = before.pieces.at(-1);
    const tail =
      last && last.length < SMALL_PIECE && upload.offset % MIN_PART_SIZE > 0 ? last : undefined;
    const added: Piece[] = [];
    const start = upload.offset - (tail?.length ?? 0);
    const staging = storeInPieces(this.#after(tail, source), MIN_PART_SIZE, start, (bytes) => {
      const piece = { key: tempKey(upload.id, `${randomId()}.piece`), length: bytes.length };
      added.push(piece);
      return this.bucket.put(piece.key, bytes);
    });

    const layout = { ...before };
    await undoOnFailure(finishAll([staging, this.#fold(upload, layout, false)]), () =>
      finishAll([
        this.bucket.remove(added.map(({ key }) => key)),
        this.#abortIfNew(upload, layout),
      ]),
    );
    return { ...layout, pieces: [...layout.pieces.filter((piece) => piece !== tail), ...added] };
  }

  async adopt({ id, size }: PartialUpload, source: Held): Promise<Layout> {
    const key = tempKey(id, `${randomId()}.piece`);
    if (Buffer.isBuffer(source)) await this.bucket.put(key, source);
    else await this.publisher.copy(this.bucket.keyOf(source), size, key, id);
    return { parts: 0, pieces: [{ key, length: size }] };
  }

  async assemble(upload: PartialUpload) {
    const layout = { ...layoutOf(upload.layout) };
    let whole = layout.parts === 0 && layout.pieces.length === 1 ? layout.pieces[0] : undefined;
    if (!whole) {
      whole = { key: wholeKey(upload.id), length: upload.size };
      if (upload.size === 0) await this.bucket.put(whole.key, Buffer.alloc(0));
      else if (!(await this.#isAssembled(upload))) {
        const completing = this.#fold(upload, layout, true).then(() =>
          this.#multipart(upload, layout)?.complete(upload.size),
        );
        await undoOnFailure(completing, () => this.#abortIfNew(upload, layout));
      }
    }
    return { location: this.bucket.locationOf(whole.key), layout: { parts: 0, pieces: [whole] } };
  }

  prune(upload: PartialUpload, previous: Layout): Promise<void> {
    const keysOf = (layout?: Layout) => layoutOf(layout).pieces.map(({ key }) => key);
    const kept = new Set(keysOf(upload.layout));
    return this.bucket.remove(keysOf(previous).filter((key) => !kept.has(key)));
  }

  async holds(upload: PartialUpload): Promise<boolean> {
    const layout = layoutOf(upload.layout);
    const found = await Promise.all([
      this.#multipart(upload, layout)?.exists() ?? true,
      ...layout.pieces.map(
        async ({ key, length }) => (await this.bucket.head(key))?.size === length,
      ),
    ]);
    return found.every(Boolean) || this.#isAssembled(upload);
  }

  async remove({ id }: PartialUpload): Promise<void> {
    const keys: string[] = [];
    for await (const { key } of this.bucket.list(tempKey(id, ''))) keys.push(key);
    await this.bucket.remove(keys);
    for await (const { multipart } of S3Multipart.under(this.bucket, wholeKey(id)))
      await multipart.abort();
  }

  /** A node can die between completing the multipart upload and recording that. */
  async #isAssembled({ id, size }: PartialUpload): Promise<boolean> {
    return (await this.bucket.head(wholeKey(id)))?.size === size;
  }

  /** Turns the pieces of each full part, or at the end all of them, into parts. Updates `layout`. */
  async #fold(upload: PartialUpload, layout: S3Layout, isEnd: boolean): Promise<void> {
    const partSize = partSizeFor(upload.size);
    const groups: Piece[][] = [];
    const open: Piece[] = [];
    for (const piece of layout.pieces) {
      open.push(piece);
      if (totalLength(open) === partSize) groups.push(open.splice(0));
    }
    if (isEnd && open.length > 0) groups.push(open.splice(0));
    if (groups.length === 0) return;

    const multipart =
      this.#multipart(upload, layout) ??
      (await S3Multipart.begin(this.bucket, wholeKey(upload.id)));
    layout.uploadId = multipart.uploadId;
    await inParallel(groups, (group, index) =>
      this.#writePart(multipart, layout.parts + index + 1, group),
    );
    layout.parts += groups.length;
    layout.pieces = open;
  }

  async #writePart(multipart: S3Multipart, number: number, pieces: Piece[]): Promise<void> {
    const length = totalLength(pieces);
    const only = pieces.length === 1 && pieces[0];
    if (only) return multipart.copy(number, only.key);
    if (length <= MIN_PART_SIZE)
      return multipart.upload(number, await buffer(this.#read(pieces)), length);
    return this.bucket.streamedParts.run(() =>
      multipart.upload(number, this.#read(pieces), length),
    );
  }

  #multipart({ id }: PartialUpload, { uploadId }: S3Layout): S3Multipart | undefined {
    return uploadId ? new S3Multipart(this.bucket, wholeKey(id), uploadId) : undefined;
  }

  async #abortIfNew(upload: PartialUpload, layout: S3Layout): Promise<void> {
    if (!layoutOf(upload.layout).uploadId) await this.#multipart(upload, layout)?.abort();
  }

  async *#read(pieces: Piece[]): AsyncGenerator<Buffer> {
    for (const { key } of pieces) yield* this.bucket.get(key);
  }

  async *#after(tail: Piece | undefined, source: ByteSource): ByteSource {
    for await (const chunk of this.#read(tail ? [tail] : [])) yield [chunk];
    yield* source;
  }
}
