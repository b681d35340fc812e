import { Body, Controller, Get, Module, Post, Query, Req, Res } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  CompressService,
  DextUploadModule,
  DownloadService,
  UploadedDextFiles,
} from '../../lib/index.js';
import { ADAPTER, createAdapter } from './adapters.js';
import { defer, scratch, storeAt } from './files.js';

export async function saveAll(files) {
  const saved = await Promise.all(files.map((file) => file.save({ keepFolder: true })));
  return saved.map((file) => file.key).join('\n');
}

/** A real Nest app with POST /upload, GET /download?key= and GET /list. */
export async function createApp(options, extras: any = {}) {
  const {
    handler = saveAll,
    controllers = [],
    providers = [],
    imports = [],
    configure,
    port = 0,
  } = extras;
  const {
    download = (service, res, query) =>
      service.send(res, query.key, JSON.parse(query.options ?? '{}')),
  } = extras;
  const calls = [];
  const errors = [];

  @Controller()
  class TestController {
    constructor(private readonly downloads: DownloadService) {}

    @Post('upload')
    upload(@UploadedDextFiles() files, @Body() body, @Req() req, @Res({ passthrough: true }) res) {
      if (!extras.forgetsCalls) calls.push({ files, body });
      return handler(files, body, req, res);
    }

    @Get('download')
    download(@Res() res, @Query() query) {
      return download(this.downloads, res, query);
    }

    @Get('list')
    async list(@Query('dir') dir) {
      const files = [];
      for await (const file of this.downloads.list(dir)) files.push(file);
      return files;
    }
  }

  @Module({
    imports: [extras.module?.(options) ?? DextUploadModule.forRoot(options), ...imports],
    controllers: [TestController, ...controllers],
    providers,
  })
  class TestModule {}

  const logger = extras.logger ?? {
    log() {},
    warn() {},
    error: (...details) => errors.push(details),
  };
  const adapter = await createAdapter(extras.adapter ?? ADAPTER, extras.adapterOptions);
  const nest = await NestFactory.create<any>(TestModule, adapter, {
    logger,
    abortOnError: false,
    forceCloseConnections: true,
  });
  await configure?.(nest);
  await nest.listen(port, '127.0.0.1');
  const origin = await nest.getUrl();
  return {
    nest,
    origin,
    calls,
    errors,
    url: `${origin}/upload`,
    zipUrl: `${origin}/dext/compress`,
    downloads: nest.get(DownloadService),
    zips: nest.get(CompressService),
    downloadUrl: (key, settings = {}) =>
      `${origin}/download?${new URLSearchParams({ key, options: JSON.stringify(settings) })}`,
  };
}

/** The same in a folder of its own, closed at `cleanUp`. */
export async function startApp(options: any = {}, extras = {}) {
  const store = storeAt(options.uploadDir ?? scratch());
  const app = await createApp({ uploadDir: store.dir, fsync: false, ...options }, extras);
  defer(() => app.nest.close());
  return { ...app, ...store };
}
