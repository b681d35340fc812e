import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import {
  Controller,
  Get,
  Module,
  Post,
  Query,
  Req,
  Res,
  UploadedFile,
  UseInterceptors,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import archiver from 'archiver';
import express from 'express';
import {
  CompressService,
  DextUploadModule,
  DownloadService,
  StorageService,
  UploadedDextFiles,
} from '../../lib/index.js';
import { flushFolder } from '../../lib/common/fs/flushing.js';
import { createAdapter, fileInterceptorOf } from '../support/adapters.js';

// Every contender is a Nest app with the same routes. See server.ts.
const {
  kind,
  dir,
  fsync = false,
  adapter = 'express',
  rules,
  hasQuota,
  servesPage,
  state,
} = JSON.parse(process.argv[2]);
const FileInterceptor = await fileInterceptorOf(adapter);

const pipeToFile = (req, file) =>
  pipeline(req, fs.createWriteStream(file, { highWaterMark: 1024 * 1024, flush: fsync }));

/** As `save()` does it: a link overwrites nothing. */
async function move(from, to) {
  await fs.promises.link(from, to);
  await fs.promises.unlink(from);
}

@Controller()
class Ours {
  constructor(
    private readonly downloads: DownloadService,
    private readonly zips: CompressService,
    private readonly storage: StorageService,
  ) {}

  @Post('upload')
  async upload(@UploadedDextFiles() files) {
    return (await Promise.all(files.map((file) => file.save())))[0].key;
  }

  @Post('upload/transaction')
  saveInTransaction(@UploadedDextFiles() [file]) {
    return this.storage.transaction(async (tx) => (await tx.save(file, { dir: 'board' })).key);
  }

  @Post('upload/stage')
  async stage(@UploadedDextFiles() files) {
    await Promise.all(files.map((file) => file.stage()));
  }

  @Get('download')
  download(@Res() res, @Query('key') key) {
    return this.downloads.send(res, key);
  }

  @Get('zip')
  zip(@Res() res) {
    return this.zips.send(res, ['.']);
  }
}

@Controller()
class Usual {
  @Post('upload')
  @UseInterceptors(FileInterceptor('file', { dest: dir, limits: { fileSize: Infinity } }))
  upload(@UploadedFile() file) {
    return file.filename;
  }

  @Post('upload/move')
  @UseInterceptors(FileInterceptor('file', { dest: dir }))
  async uploadAndMove(@UploadedFile() file) {
    await move(file.path, `${dir}/${file.originalname}`);
    return file.originalname;
  }

  @Get('download')
  download(@Res() res, @Query('key') key) {
    res.sendFile(key, { root: dir });
  }

  @Get('zip')
  zip(@Res() res) {
    const archive = archiver('zip').directory(dir, false);
    archive.pipe(res);
    return archive.finalize();
  }
}

@Controller()
class Bare {
  #count = 0;

  @Post('upload')
  async upload(@Req() req) {
    await pipeToFile(req, `${dir}/${this.#count++}`);
  }

  /** The file gets its name only once it is whole, and the name is flushed too. */
  @Post('upload/move')
  async uploadAndMove(@Req() req) {
    const name = `${dir}/${this.#count++}`;
    await pipeToFile(req, `${name}.tmp`);
    await move(`${name}.tmp`, name);
    if (fsync) await flushFolder(dir);
  }

  @Get('zip')
  zip(@Res() res) {
    const zip = spawn('zip', ['-qr', '-', '.'], { cwd: dir });
    zip.stdout.pipe(res, { end: false });
    zip.on('close', () => res.end());
  }
}

@Module(
  kind === 'ours'
    ? {
        controllers: [Ours],
        imports: [
          DextUploadModule.forRoot({
            uploadDir: dir,
            fsync,
            ...(state && (await import('../support/backends.js')).connect(state)),
            limits: { requestSize: Infinity },
            ...(hasQuota && { owner: (req) => req.headers['x-user'], quota: async () => 2 ** 40 }),
            ...rules,
          }),
        ],
      }
    : { controllers: [kind === 'bare' ? Bare : Usual] },
)
class BenchModule {}

const app = await NestFactory.create(BenchModule, await createAdapter(adapter), {
  logger: ['error'],
});
if (kind === 'tus') {
  const [{ Server }, { FileStore }] = await Promise.all([
    import('@tus/server'),
    import('@tus/file-store'),
  ]);
  const tus = new Server({ path: '/tus', datastore: new FileStore({ directory: dir }) });
  app.use('/tus', (req, res) => ((req.url = req.originalUrl), tus.handle(req, res)));
}
if (servesPage) {
  const page = `<!doctype html><input type="file" multiple>
    <script src="/peers/tus.min.js"></script><script type="module" src="/bench/network-page.js"></script>`;
  app.use('/page', (_req, res) => res.send(page));
  app.use('/client', express.static(fileURLToPath(new URL('../../lib/client', import.meta.url))));
  app.use('/peers', express.static('node_modules/tus-js-client/dist'));
  app.use('/bench', express.static('test/bench'));
}
await app.listen(0, '127.0.0.1');

const loopDelay = monitorEventLoopDelay({ resolution: 1 });
process.on('message', (message) => {
  if (message === 'watch loop') loopDelay.enable();
  else process.send({ p99: loopDelay.percentile(99) / 1e6, max: loopDelay.max / 1e6 });
});
process.on('disconnect', () => process.exit());
process.send(await app.getUrl());
