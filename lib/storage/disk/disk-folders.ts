import { mkdirSync, realpathSync } from 'node:fs';
import path from 'node:path';
import { isInside } from '../../common/fs/file-system.js';

const TEMP_NAME = /^dext-([0-9a-f]{32})\.\d+\.(form|part|whole|pointer)$/;
const STAGING_NAME = /^\.dext-[0-9a-f]{32}\.staging$/;
/** What an NFS client calls a file that was removed while it was open. */
const NFS_REMNANT = /^\.nfs[0-9a-f]{24}$/;

type TempKind = 'form' | 'part' | 'whole' | 'pointer';

/** The two folders of a disk storage, and the names that are ours in them. */
export class DiskFolders {
  constructor(
    readonly uploadDir: string,
    readonly tempDir: string,
  ) {}

  #real?: { uploadDir: string; tempDir: string };

  create(): void {
    mkdirSync(this.uploadDir, { recursive: true });
    mkdirSync(this.tempDir, { recursive: true });
    this.#real = {
      uploadDir: realpathSync.native(this.uploadDir),
      tempDir: realpathSync.native(this.tempDir),
    };
  }

  tempPath(id: string, number: number, kind: TempKind): string {
    return path.join(this.tempDir, `dext-${id}.${number}.${kind}`);
  }

  /** Takes a path whose links are resolved. */
  isTemporary(realPath: string): boolean {
    const { uploadDir, tempDir } = this.#real ?? this;
    const name = path.basename(realPath);
    if (STAGING_NAME.test(name) || NFS_REMNANT.test(name)) return true;
    // With tempDir at /tmp and uploadDir below it, the saved files are not temporary.
    const isSaved = isInside(tempDir, uploadDir) && isInside(uploadDir, realPath);
    return isInside(tempDir, realPath) && !isSaved;
  }
}

export function parseTempName(name: string): { id: string; kind: TempKind } | undefined {
  const [, id, kind] = TEMP_NAME.exec(name) ?? [];
  return id ? { id, kind: kind as TempKind } : undefined;
}

/** The hidden name of a file that is on its way into `folder`. */
export const stagingPath = (folder: string, id: string) => path.join(folder, `.dext-${id}.staging`);

export const isStagingPath = (file: string) => STAGING_NAME.test(path.basename(file));
