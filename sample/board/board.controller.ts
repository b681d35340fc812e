import { randomUUID } from 'node:crypto';
import { Body, Controller, Delete, Get, Param, Patch, Post, Req, UseGuards } from '@nestjs/common';
import {
  DextUpload,
  DownloadService,
  FileItem,
  StorageService,
  type StorageTransaction,
  UploadedDextFile,
  UploadedDextFiles,
  UploadsService,
} from 'nestjs-dext-upload';
import { LoginGuard, type UserRequest } from '../login/login.guard.js';
import { AvatarsService } from './avatars.service.js';
import { BoardHooks } from './board.hooks.js';
import { EditDto, PostDto } from './post.dto.js';
import { type Attachment, MAX_ATTACHMENTS, PostsService } from './posts.service.js';

const PICTURE_TYPES = ['image/png', 'image/jpeg', 'image/gif', 'image/webp', 'image/avif'];
const TICKETS = { fileFields: { attachments: { maxCount: MAX_ATTACHMENTS, tickets: true } } };

@Controller()
@UseGuards(LoginGuard)
// No key is ever used twice, so an old link cannot lead to a new file.
@DextUpload({ hooks: BoardHooks, naming: 'uuid', fixExtension: true, jsonErrors: true })
export class BoardController {
  constructor(
    private readonly posts: PostsService,
    private readonly avatars: AvatarsService,
    private readonly storage: StorageService,
    private readonly downloads: DownloadService,
    private readonly uploads: UploadsService,
  ) {}

  /** Gives a ticket. Unless a post hands it in, the file expires. */
  @Post('attachments')
  @DextUpload({ direct: true, fileFields: { file: { required: true, maxCount: 1 } } })
  attach(@UploadedDextFile('file') file: FileItem) {
    return file.stage();
  }

  /** Frees the user's quota at once. */
  @Delete('attachments/:ticket')
  async detach(@Req() { user }: UserRequest, @Param('ticket') ticket: string) {
    await this.uploads.cancelTicket(ticket, user.id);
  }

  @Get('posts')
  list() {
    return Promise.all(
      this.posts.newestFirst().map(async (post) => ({
        ...post,
        avatar: this.avatars.urlOf(post.author),
        attachments: await Promise.all(post.attachments.map((each) => this.withLink(each))),
      })),
    );
  }

  @Post('posts')
  @DextUpload(TICKETS)
  create(
    @Req() { user }: UserRequest,
    @Body() { title }: PostDto,
    @UploadedDextFiles('attachments') files: FileItem[],
  ) {
    return this.storage.transaction(async (tx) =>
      this.posts.save({ author: user.id, title, attachments: await saveAll(tx, files) }),
    );
  }

  /** The database has the last word. If it throws, no file has changed, and the tickets still work. */
  @Patch('posts/:id')
  @DextUpload(TICKETS)
  edit(
    @Req() { user }: UserRequest,
    @Param('id') id: string,
    @Body() { title, removed }: EditDto,
    @UploadedDextFiles('attachments') files: FileItem[],
  ) {
    return this.storage.transaction(async (tx) => {
      const isRemoved = (each: Attachment) => removed.includes(each.id);
      const { attachments } = this.posts.findOwn(id, user.id);
      for (const { key } of attachments.filter(isRemoved)) tx.remove(key);
      const added = await saveAll(tx, files);
      // Read again, since another request may have changed the post during the saves.
      const post = this.posts.findOwn(id, user.id);
      const kept = post.attachments.filter((each) => !isRemoved(each));
      return this.posts.save({ ...post, title, attachments: [...kept, ...added] });
    });
  }

  @Delete('posts/:id')
  delete(@Req() { user }: UserRequest, @Param('id') id: string) {
    return this.storage.transaction((tx) => {
      for (const { key } of this.posts.findOwn(id, user.id).attachments) tx.remove(key);
      this.posts.delete(id);
    });
  }

  /** An <img> or <a> cannot send the bearer token, so the link is the permission. */
  private async withLink({ key, ...attachment }: Attachment) {
    // Pictures are not redirected, so that the browser can keep them.
    const options = attachment.isPicture ? { inline: true } : { redirect: true };
    const url = await this.downloads.createLink(key, { filename: attachment.name, ...options });
    return { ...attachment, url };
  }
}

function saveAll(tx: StorageTransaction, files: FileItem[]): Promise<Attachment[]> {
  return Promise.all(
    files.map(async (file) => {
      const isPicture = PICTURE_TYPES.includes((await file.detectType()).mimetype);
      const { key, size } = await tx.save(file, { dir: 'board' });
      return { id: randomUUID(), key, name: file.originalName, size, isPicture };
    }),
  );
}
