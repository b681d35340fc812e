import { Module } from '@nestjs/common';
import { DextUploadModule } from 'nestjs-dext-upload';
import { backends } from './backends.js';
import { BoardModule } from './board/board.module.js';
import { FilesController } from './files.controller.js';

@Module({
  imports: [
    DextUploadModule.forRoot({
      ...(await backends()),
      uploadDir: process.env.UPLOAD_DIR,
      links: true,
      deniedExtensions: ['exe', 'bat', 'cmd', 'msi'],
      signature: 'absenceOrSame',
      // A real app checks here that the user may have each file.
      compress: { resolve: (vindexes) => vindexes.map((key) => ({ key, name: key })) },
    }),
    BoardModule,
  ],
  controllers: [FilesController],
})
export class AppModule {}
