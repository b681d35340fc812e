import { mkdirSync, realpathSync } from 'node:fs';
import path from 'node:path';
import { foldName } from '../../common/file-names.js';
import { isInside } from '../../common/fs/file-system.js';
import { contains, isSameFolder, isShortName, listedName } from '../../common/fs/spelling.js';

const TEMP_NAME = /^dext-([0-9a-f]{32})\.\d+\.(form|part|whole|pointer)$/;
const STAGING_NAME = /^\.dext-[0-9a-f]{32}\.staging$/i;
/** What an NFS client or a FUSE mount calls a file that was removed while it was open. */
const REMNANT = /^\.(nfs[0-9a-f]{24}|fuse_hidden[0-9a-f]{16})$/i;

type TempKind = 'form' | 'part' | 'whole' | 'pointer';

/** The two folders of a disk storage, and the names that are ours in them. */
export class DiskFolders {
  readonly tempDir: string;
  /** The folders that are there from the start. */
  readonly standing: string[];
  #real?: { uploadDir: string; tempDir: string };

  /** A store in which no upload waits names no `tempDir`. Its `.tmp` is made when first needed. */
  constructor(
    readonly uploadDir: string,
    tempDir?: string,
  ) {
    this.tempDir = tempDir ?? path.join(uploadDir, '.tmp');
    this.standing = tempDir ? [uploadDir, tempDir] : [uploadDir];
  }

  /** The two folders, with their links resolved. */
  get real(): { uploadDir: string; tempDir: string } {
    return (this.#real ??= {
      uploadDir: realPathOf(this.uploadDir),
      tempDir: realPathOf(this.tempDir),
    });
  }

  create(): void {
    for (const folder of this.standing) mkdirSync(folder, { recursive: true });
    if (isSameFolder(this.real.uploadDir, this.real.tempDir))
      throw new TypeError('tempDir must not be the same as uploadDir.');
  }

  tempPath(id: string, number: number, kind: TempKind): string {
    return path.join(this.tempDir, `dext-${id}.${number}.${kind}`);
  }

  /** Takes a path whose links are resolved, in any spelling. */
  async isTemporary(realPath: string): Promise<boolean> {
    const { uploadDir, tempDir } = this.real;
    const name = path.basename(realPath);
    if (isHiddenName(isShortName(name) ? await listedName(path.dirname(realPath), name) : name))
      return true;
    if (!(await contains(tempDir, realPath))) return false;
    // With tempDir at /tmp and uploadDir below it, the saved files are not temporary.
    return !((await contains(tempDir, uploadDir)) && (await contains(uploadDir, realPath)));
  }

  /** Whether `folder` is `uploadDir` or lies in it, however it is spelt. Meant for start-up. */
  reaches(folder: string): boolean {
    const real = realPathOf(folder);
    if (isInside(this.real.uploadDir, real)) return true;
    for (let each = real; each !== path.dirname(each); each = path.dirname(each)) {
      if (isSameFolder(this.real.uploadDir, each)) return true;
    }
    return false;
  }
}

export function parseTempName(name: string): { id: string; kind: TempKind } | undefined {
  const [, id, kind] = TEMP_NAME.exec(name) ?? [];
  return id ? { id, kind: kind as TempKind } : undefined;
}

/** The hidden name of a file that is on its way into `folder`, or out of it. */
export const stagingPath = (folder: string, id: string) => path.join(folder, `.dext-${id}.staging`);

export const isStagingPath = (file: string) => STAGING_NAME.test(path.basename(file));

export const isRemnant = (name: string) => REMNANT.test(name);

/** Whether a file of this name is no saved file, wherever it lies. */
export const isHiddenName = (name: string) =>
  name.startsWith('.') && (STAGING_NAME.test(foldName(name)) || isRemnant(name));

/** Like `realpath`, for a path whose end may not exist yet. */
function realPathOf(file: string): string {
  try {
    return realpathSync.native(file);
  } catch {
    const parent = path.dirname(file);
    return parent === file ? file : path.join(realPathOf(parent), path.basename(file));
  }
}
