import { finishAll, inParallel } from '../../common/concurrency.js';
import { KiB, MiB, totalLength } from '../../common/sizes.js';
import type { ByteSource, TempSource, Layout, PartialStore, PartialUpload } from '../storage.js';
import { cut, storeEach } from './cuts.js';
import type { S3Bucket } from './s3-bucket.js';
import { isSilence } from './s3-failure.js';
import { joinPieces, MIN_PART_SIZE, partSizeFor, type Piece, S3Multipart } from './s3-multipart.js';
import type { S3Writer } from './s3-writer.js';
import { newPieceKey, tempKey, wholeKey } from './temp-keys.js';
import { undoOnFailure } from './undo.js';

// A smaller last piece is written again with the next block, which keeps the list of pieces short.
const SMALL_PIECE = 256 * KiB;
// Pieces become parts this many bytes at a time, so that one call can remove them all.
const FOLDED_AT_ONCE = 20 * MiB;

/** The file's bytes are the multipart upload's first `parts` parts, then the pieces. */
export interface S3Layout {
  uploadId?: string;
  /** Fixed with the first part. Where it is missing, it follows from the file's size. */
  partSize?: number;
  parts: number;
  pieces: Piece[];
}

export const layoutOf = (layout?: Layout) => (layout ?? { parts: 0, pieces: [] }) as S3Layout;
const keysOf = (pieces: Piece[]) => pieces.map(({ key }) => key);

/** A node can die between completing the multipart upload and recording that. */
export async function isJoined(bucket: S3Bucket, { id, size }: PartialUpload): Promise<boolean> {
  return (await bucket.head(wholeKey(id)))?.size === size;
}

/**
 * A block is first stored as pieces, each under a name that is never used again. Only acknowledged
 * pieces become parts. So a writer that wakes late can only write a part's own bytes over it.
 */
export class S3Partials implements PartialStore {
  constructor(
    private readonly bucket: S3Bucket,
    private readonly writer: S3Writer,
  ) {}

  async append(upload: PartialUpload, source: ByteSource): Promise<Layout> {
    const layout = { ...layoutOf(upload.layout) };
    const last = layout.pieces.at(-1);
    const tail =
      last && last.length < SMALL_PIECE && upload.offset % MIN_PART_SIZE > 0 ? last : undefined;
    const start = upload.offset - (tail?.length ?? 0);
    const added: Piece[] = [];
    const staging = storeEach(
      cut(this.#after(tail, source), MIN_PART_SIZE, start),
      async (bytes) => {
        if (bytes.length === 0) return;
        const piece = { key: newPieceKey(upload.id), length: bytes.length };
        added.push(piece);
        await this.bucket.put(piece.key, bytes);
      },
    );

    const work: Promise<unknown>[] = [staging];
    if (totalLength(layout.pieces) >= FOLDED_AT_ONCE) work.push(this.#fold(upload, layout, false));
    await undoOnFailure(finishAll(work), () =>
      finishAll([this.bucket.remove(keysOf(added)), this.#abortIfNew(upload, layout)]),
    );
    return { ...layout, pieces: [...layout.pieces.filter((piece) => piece !== tail), ...added] };
  }

  async adopt({ id, size }: PartialUpload, source: TempSource): Promise<Layout> {
    const key = newPieceKey(id);
    await undoOnFailure(this.writer.write(key, source, size), () => this.bucket.remove([key]));
    return { parts: 0, pieces: [{ key, length: size }] };
  }

  async assemble(upload: PartialUpload) {
    const { parts, pieces } = layoutOf(upload.layout);
    const whole = (parts === 0 && pieces.length === 1 && pieces[0]) || (await this.#join(upload));
    return { location: this.bucket.locationOf(whole.key), layout: { parts: 0, pieces: [whole] } };
  }

  prune(upload: PartialUpload, previous: Layout): Promise<void> {
    const kept = new Set(keysOf(layoutOf(upload.layout).pieces));
    return this.bucket.remove(keysOf(layoutOf(previous).pieces).filter((key) => !kept.has(key)));
  }

  async holds(upload: PartialUpload, { isQuickCheck = false } = {}): Promise<boolean> {
    if (isQuickCheck && upload.offset < upload.size) return true;
    const layout = layoutOf(upload.layout);
    const [listed, hasParts] = await Promise.all([
      this.#sizesByKey(upload),
      this.#multipart(upload, layout)?.exists() ?? true,
    ]);
    let isThere = hasParts;
    // A listing can lag behind, and a no costs the upload its bytes.
    for (const { key, length } of layout.pieces) {
      isThere &&= (listed.get(key) ?? (await this.bucket.head(key))?.size) === length;
    }
    return isThere || isJoined(this.bucket, upload);
  }

  async remove(upload: PartialUpload): Promise<void> {
    // The objects go last, since they are what leads the sweep to the multipart upload.
    const [listed] = await Promise.all([
      this.#sizesByKey(upload),
      S3Multipart.abortAll(this.bucket, wholeKey(upload.id)),
    ]);
    await this.bucket.remove([...listed.keys()]);
  }

  async #join(upload: PartialUpload): Promise<Piece> {
    const layout = { ...layoutOf(upload.layout) };
    const key = wholeKey(upload.id);
    const join = async () => {
      if (layout.parts === 0 && upload.size <= MIN_PART_SIZE) {
        return this.bucket.put(key, await joinPieces(this.bucket, layout.pieces));
      }
      const multipart = await this.#fold(upload, layout, true);
      await multipart?.complete(upload.size);
    };
    await undoOnFailure(join(), () => this.#abortIfNew(upload, layout)).catch(async (error) => {
      if (isSilence(error) || !(await isJoined(this.bucket, upload))) throw error;
    });
    return { key, length: upload.size };
  }

  /** Turns the pieces of each full part, or at the end all of them, into parts. Updates `layout`. */
  async #fold(upload: PartialUpload, layout: S3Layout, isEnd: boolean) {
    const { partSize = partSizeFor(upload.size) } = layout;
    const groups: Piece[][] = [];
    const open: Piece[] = [];
    for (const piece of layout.pieces) {
      open.push(piece);
      if (totalLength(open) === partSize) groups.push(open.splice(0));
    }
    if (isEnd && totalLength(open) > 0) groups.push(open.splice(0));
    if (groups.length === 0) return this.#multipart(upload, layout);

    const multipart =
      this.#multipart(upload, layout) ??
      (await S3Multipart.begin(this.bucket, wholeKey(upload.id)));
    layout.uploadId = multipart.uploadId;
    await inParallel(groups, (group, index) => multipart.fill(layout.parts + index + 1, group));
    Object.assign(layout, { partSize, parts: layout.parts + groups.length, pieces: open });
    return multipart;
  }

  #multipart({ id }: PartialUpload, { uploadId }: S3Layout): S3Multipart | undefined {
    return uploadId ? new S3Multipart(this.bucket, wholeKey(id), uploadId) : undefined;
  }

  async #abortIfNew(upload: PartialUpload, layout: S3Layout): Promise<void> {
    if (!layoutOf(upload.layout).uploadId) await this.#multipart(upload, layout)?.abort();
  }

  async #sizesByKey({ id }: PartialUpload): Promise<Map<string, number>> {
    const sizes = new Map<string, number>();
    for await (const { key, size } of this.bucket.list(tempKey(id, ''))) sizes.set(key, size);
    return sizes;
  }

  async *#after(tail: Piece | undefined, source: ByteSource): ByteSource {
    if (tail) yield [await joinPieces(this.bucket, [tail])];
    yield* source;
  }
}
