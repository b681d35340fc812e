import { Controller, Get, Post, Query, Res } from '@nestjs/common';
import type { Response } from 'express';
import {
  CompressService,
  DextUpload,
  DownloadService,
  FileItem,
  UploadedDextFiles,
  type VirtualFile,
} from 'nestjs-dext-upload';

const MOST_LISTED = 1000;

/** These routes have no login, and reach every file of the default store, the board's too. */
@Controller()
export class FilesController {
  constructor(
    private readonly downloads: DownloadService,
    private readonly zips: CompressService,
  ) {}

  @Post('upload')
  @DextUpload({ tus: true, direct: true, rollback: true })
  async upload(@UploadedDextFiles() files: FileItem[]) {
    const saved = await Promise.all(files.map((file) => file.save({ keepFolder: true })));
    return saved.map((file) => file.key).join('\n');
  }

  @Get('files')
  async list() {
    const files: VirtualFile[] = [];
    for await (const file of this.downloads.list()) if (files.push(file) === MOST_LISTED) break;
    return files;
  }

  @Get('download')
  download(@Res() res: Response, @Query('key') key: string, @Query('inline') inline?: string) {
    return this.downloads.send(res, key, { inline: inline !== undefined, redirect: true });
  }

  @Get('everything.zip')
  everything(@Res() res: Response) {
    return this.zips.send(res, ['.'], { filename: 'everything.zip' });
  }
}
