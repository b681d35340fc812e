import { Controller, Module, Post, UploadedFile, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FileInterceptor } from '@nestjs/platform-express';
import { S3Store } from '@tus/s3-store';
import { Server } from '@tus/server';
import multerS3 from 'multer-s3';
import { DextUpload, DextUploadModule, UploadedDextFile } from '../../lib/index.js';
import { S3Storage } from '../../lib/storage/s3/index.js';
import { s3Client, s3Settings } from '../support/backends.js';

// The contenders of s3-races.ts, each with its default settings.
const { kind, dir, port, bucket, streamsCopies, otherPort, otherBucket } = JSON.parse(
  process.argv[2],
);
const client = s3Client(port);

@Controller()
class Ours {
  @Post('upload')
  async upload(@UploadedDextFile() file) {
    return (await file.save()).key;
  }

  @Post('upload/stage')
  stage(@UploadedDextFile() file) {
    return file.stage();
  }

  @Post('upload/other')
  @DextUpload({ fileFields: { file: { tickets: true } } })
  async saveInOtherBucket(@UploadedDextFile() file) {
    return (await file.save({ store: 'other' })).key;
  }
}

@Controller()
class Usual {
  @Post('upload')
  @UseInterceptors(FileInterceptor('file', { storage: multerS3({ s3: client, bucket }) }))
  upload(@UploadedFile() file) {
    return file.key;
  }
}

const storage = new S3Storage({ client, bucket });
// A bucket at another address counts as another provider's, so bytes must be streamed to it.
const otherClient = streamsCopies ? s3Client(otherPort) : client;
const stores = { other: { storage: new S3Storage({ client: otherClient, bucket: otherBucket }) } };

@Module(
  kind === 'ours'
    ? {
        controllers: [Ours],
        imports: [DextUploadModule.forRoot({ uploadDir: dir, storage, stores, direct: true })],
      }
    : { controllers: [Usual] },
)
class BenchModule {}

const app = await NestFactory.create(BenchModule, { logger: ['error'] });
if (kind === 'tus') {
  const datastore = new S3Store({ s3ClientConfig: { ...s3Settings(port), bucket } });
  const tus = new Server({ path: '/tus', datastore });
  app.use('/tus', (req, res) => ((req.url = req.originalUrl), tus.handle(req, res)));
}
await app.listen(0, '127.0.0.1');
process.on('disconnect', () => process.exit());
process.send(await app.getUrl());
