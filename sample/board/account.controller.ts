import { Controller, Get, Put, Req, UseGuards } from '@nestjs/common';
import { DextUpload, FileItem, UploadedDextFile } from 'nestjs-dext-upload';
import { LoginGuard, type UserRequest } from '../login/login.guard.js';
import { AvatarsService } from './avatars.service.js';
import { BoardHooks, QUOTA_BYTES } from './board.hooks.js';
import { PostsService } from './posts.service.js';

@Controller('account')
@UseGuards(LoginGuard)
export class AccountController {
  constructor(
    private readonly posts: PostsService,
    private readonly avatars: AvatarsService,
  ) {}

  @Get()
  show(@Req() { user: { id } }: UserRequest) {
    const avatar = this.avatars.urlOf(id);
    return { id, avatar, used: this.posts.bytesOf(id), quota: QUOTA_BYTES };
  }

  @Put('avatar')
  @DextUpload({
    hooks: BoardHooks,
    fixExtension: true,
    jsonErrors: true,
    allowedTypes: ['image/png', 'image/jpeg', 'image/webp'],
    fileFields: { avatar: { required: true, maxCount: 1, maxSize: 2 * 1024 * 1024 } },
  })
  setAvatar(@Req() { user }: UserRequest, @UploadedDextFile('avatar') file: FileItem) {
    return this.avatars.replace(user.id, file);
  }
}
