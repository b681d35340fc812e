import { Module } from '@nestjs/common';
import { DextUploadModule } from 'nestjs-dext-upload';
import { backends } from './backends.js';
import { BoardModule } from './board/board.module.js';
import { FilesController } from './files.controller.js';

/** Anyone can read what is saved here: main.ts serves it, as a CDN would. */
export const PUBLIC_DIR = process.env.PUBLIC_DIR ?? 'files/public';

@Module({
  imports: [
    DextUploadModule.forRoot({
      ...(await backends()),
      uploadDir: process.env.UPLOAD_DIR,
      stores: { public: { uploadDir: PUBLIC_DIR, publicUrl: '/media' } },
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
