import { Injectable } from '@nestjs/common';
import { type FileItem, StorageService } from 'nestjs-dext-upload';

/** Avatars are for all to see, so they lie in the public store, and have lasting URLs. */
@Injectable()
export class AvatarsService {
  // Stands in for a column of the users' table.
  private readonly keys = new Map<string, string>();

  constructor(private readonly storage: StorageService) {}

  /** Named by its content, so that no cache can show an old picture for a new one. */
  async replace(user: string, file: FileItem) {
    const filename = `${await file.hash()}.${file.extension}`;
    await this.storage.in('public').transaction(async (tx) => {
      const old = this.keys.get(user);
      if (old) tx.remove(old);
      const { key } = await tx.save(file, { dir: 'avatars', filename });
      this.keys.set(user, key);
    });
  }

  urlOf(user: string) {
    const key = this.keys.get(user);
    return key && this.storage.in('public').url(key);
  }
}
