import { Body, Controller, Get, Post, ValidationPipe } from '@nestjs/common';
import { Length } from 'class-validator';
import { DextUpload, FileItem, UploadedDextFile, UploadedDextFiles } from 'nestjs-dext-upload';

class PostDto {
  @Length(1, 80)
  title!: string;
}

@Controller()
export class BoardController {
  // Stands in for a database.
  private readonly posts: (PostDto & { attachments: { key: string; size: number }[] })[] = [];

  /** Gives a ticket. Unless a post hands it in, the file expires. */
  @Post('attachments')
  attach(@UploadedDextFile() file?: FileItem) {
    return file?.stage();
  }

  /** If this throws, `rollback` undoes the saves, and the tickets still work. */
  @Post('posts')
  @DextUpload({ fileFields: { attachments: { maxCount: 5, tickets: true } } })
  async create(
    @Body(ValidationPipe) { title }: PostDto,
    @UploadedDextFiles('attachments') files: FileItem[],
  ) {
    const saved = await Promise.all(files.map((file) => file.save({ dir: 'board' })));
    const post = { title, attachments: saved.map(({ key, size }) => ({ key, size })) };
    this.posts.unshift(post);
    return post;
  }

  @Get('posts')
  list() {
    return this.posts;
  }
}
