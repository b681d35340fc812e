import { Injectable } from '@nestjs/common';
import { DownloadService, type FileItem, StorageService } from 'nestjs-dext-upload';

const WEEK_MS = 7 * 24 * 60 * 60 * 1000;

@Injectable()
export class AvatarsService {
  // Stands in for a column of the users' table.
  private readonly keys = new Map<string, string>();

  constructor(
    private readonly storage: StorageService,
    private readonly downloads: DownloadService,
  ) {}

  /** Named by its content, so that no cache can show an old picture for a new one. */
  async replace(user: string, file: FileItem) {
    const filename = `${await file.hash()}.${file.extension}`;
    await this.storage.transaction(async (tx) => {
      const { key } = await tx.save(file, { dir: 'avatars', filename });
      const old = this.keys.get(user);
      if (old) tx.remove(old);
      this.keys.set(user, key);
    });
  }

  async linkOf(user: string) {
    const key = this.keys.get(user);
    const options = { inline: true, cacheControl: 'public, max-age=86400', linkTtlMs: WEEK_MS };
    return key && this.downloads.createLink(key, options);
  }
}
