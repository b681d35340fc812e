import { BadRequestException, Injectable } from '@nestjs/common';
import type { FileItem, UploadHooks } from 'nestjs-dext-upload';
import type { UserRequest } from '../login/login.guard.js';
import { PostsService } from './posts.service.js';

export const QUOTA_BYTES = 200 * 1024 * 1024;

@Injectable()
export class BoardHooks implements UploadHooks<UserRequest> {
  constructor(private readonly posts: PostsService) {}

  /** Only this user can resume the upload, or hand its ticket in. */
  owner(req: UserRequest) {
    return req.user.id;
  }

  /** The module itself counts the user's unfinished uploads and tickets. */
  quota(req: UserRequest) {
    return QUOTA_BYTES - this.posts.bytesOf(req.user.id);
  }

  /** Sees each whole file before the handler does. A virus scan would go here. */
  afterUpload(file: FileItem) {
    if (file.size === 0) throw new BadRequestException(`"${file.originalName}" is empty.`);
  }
}
