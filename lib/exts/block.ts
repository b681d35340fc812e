import { totalLength } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import type { HeadCheck } from '../files/validate-content.js';
import type { ByteSource } from '../storage/storage.js';
import { type FilePart, isFilePart } from '../multipart/form-reader.js';
import {
  ACTION_FIELD,
  bareName,
  CHECKSUM_FIELD,
  METADATA_FIELD,
  parsePairs,
} from '../common/x5-fields.js';
import type { Action } from './action.js';
import { BlockChecksum } from './checksum.js';
import type { BlockState } from './decide.js';
import type { ExtsRequest } from './exts-request.js';

const invalidBlock = (cause: string) =>
  new UploadError('BLOCK_INVALID', `The block is refused: ${cause}.`);

/** The rest of an attaching request: one run of bytes, and the fields around it. */
export class Block implements BlockState {
  rest: BlockState['rest'] = 'bytes';
  readonly #checksum?: BlockChecksum;

  private constructor(
    private readonly exts: ExtsRequest<Action>,
    readonly part: FilePart,
    public position: number,
    private readonly fileSize: number,
    private readonly statedChecksum: string,
    private metadata: string | undefined,
  ) {
    if (statedChecksum) this.#checksum = new BlockChecksum();
  }

  /** Reads up to the first byte. */
  static async open(exts: ExtsRequest<Action>): Promise<Block> {
    const { request, action, start } = exts;
    const { file, checksum, metadata } = await readFields(exts);
    if (!file) throw invalidBlock('it has no file part');
    if (request.rules.requireChecksum && !checksum && (await file.body.hasMore())) {
      throw invalidBlock(`this server requires a checksum, and ${CHECKSUM_FIELD} is empty`);
    }
    return new Block(exts, file, start, action.size ?? 0, checksum, metadata);
  }

  /** Brings `rest` up to date. At the end of the bytes it reads and checks all that follows. */
  async peek(): Promise<BlockState['rest']> {
    if (this.rest !== 'bytes') return this.rest;
    if (await this.part.body.hasMore()) {
      if (this.position === this.fileSize) throw this.#tooLong();
      return this.rest;
    }
    const { file, checksum, metadata = this.metadata } = await readFields(this.exts);
    if (file) throw invalidBlock('it has more than one file part');
    if (checksum) throw invalidBlock(`${CHECKSUM_FIELD} must come before the bytes`);
    if (this.#checksum && this.#checksum.digest() !== this.statedChecksum) {
      throw new UploadError('CHECKSUM_MISMATCH', 'The block was damaged: its checksum is wrong.');
    }
    this.metadata = metadata;
    if (metadata !== undefined) this.exts.isLast = true;
    return (this.rest = metadata === undefined ? 'middle' : 'last');
  }

  /** Drops bytes up to `position`, or to the end of the block, and brings `rest` up to date. */
  async skipTo(position: number): Promise<void> {
    while ((await this.peek()) === 'bytes' && this.position < position) {
      this.#take(position - this.position);
    }
  }

  /** Ends well only if the whole request is sound, so that storage keeps all of it or none. */
  async *bytes(onBatch: () => void, head?: HeadCheck): ByteSource {
    while ((await this.peek()) === 'bytes') {
      const batch = this.#take(Infinity);
      onBatch();
      head?.add(batch);
      // Bytes that may yet prove damaged are no ground for a refusal.
      if (!this.#checksum) await head?.run();
      yield batch;
    }
    await head?.run();
    if (this.rest === 'last' && this.position < this.fileSize) throw this.tooShort();
  }

  /** X5's two lists of pairs, which a last block has brought. */
  pairs() {
    const { rules, itemFields } = this.exts.request;
    return {
      exif: parsePairs(itemFields.exif, rules.separator),
      metadata: parsePairs(this.metadata ?? '', rules.separator),
    };
  }

  tooShort(): UploadError {
    return invalidBlock(`it is the last, but ends at byte ${this.position} of ${this.fileSize}`);
  }

  #tooLong(): UploadError {
    return invalidBlock(`it runs past the file's size of ${this.fileSize} bytes`);
  }

  #take(most: number): Buffer[] {
    const batch = this.part.body.take(most);
    this.position += totalLength(batch);
    if (this.position > this.fileSize) throw this.#tooLong();
    for (const chunk of batch) this.#checksum?.update(chunk);
    return batch;
  }
}

/** Reads the rest of a request that has no block. */
export async function readFileless(exts: ExtsRequest<Action>): Promise<void> {
  const { type } = exts.action;
  const { file } = await readFields(exts);
  if (file) throw new UploadError('ACTION_INVALID', `A ${type} request cannot carry a file.`);
}

/** Reads fields up to the next file part, or to the end of the form. */
async function readFields({ request, fields }: ExtsRequest<Action>) {
  const found: { file?: FilePart; checksum: string; metadata?: string } = { checksum: '' };
  for (let part = await request.next(); part; part = await request.next()) {
    fields.add(part);
    if (isFilePart(part)) return { ...found, file: part };
    if (part.name === ACTION_FIELD) throw invalidBlock(`${ACTION_FIELD} comes twice`);
    if (part.name === CHECKSUM_FIELD) found.checksum = part.value.trim();
    if (bareName(part.name) === METADATA_FIELD) found.metadata = part.value;
  }
  return found;
}
