import fs from 'node:fs';
import { Controller, ForbiddenException, Injectable, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ApiBody, ApiConsumes, DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { DextUpload, DextUploadModule, UploadedDextFiles } from '../../lib/index.js';
import { createAdapter } from '../support/adapters.js';
import { startApp } from '../support/app.js';
import { cleanUp, defer, scratch } from '../support/files.js';
import { post } from '../support/http.js';
import { Exts, SENDERS } from '../support/x5.js';

afterEach(cleanUp);

it('works with no argument, under files/store', async () => {
  const [home, folder] = [process.cwd(), scratch()];
  process.chdir(folder);
  defer(() => process.chdir(home));
  const app = await startApp({}, { module: () => DextUploadModule.forRoot() });
  await SENDERS.EXTS(app.url, 'a.txt', 'data');
  expect(fs.readFileSync(`${folder}/files/store/a.txt`, 'utf8')).toBe('data');
});

it.each(['useFactory', 'useClass', 'useExisting'])('takes options by %s', async (way) => {
  const module = (options) => {
    @Injectable()
    class Settings {
      async createDextUploadOptions() {
        return { ...options, naming: () => 'named.txt' };
      }
    }
    @Module({ providers: [Settings], exports: [Settings] })
    class SettingsModule {}
    return DextUploadModule.forRootAsync(
      {
        useFactory: {
          imports: [SettingsModule],
          inject: [Settings],
          useFactory: (settings) => settings.createDextUploadOptions(),
        },
        useClass: { useClass: Settings },
        useExisting: { imports: [SettingsModule], useExisting: Settings },
      }[way],
    );
  };
  const app = await startApp({}, { module });
  await SENDERS.form(app.url, 'a.txt', 'data');
  expect(app.saved()).toEqual(['named.txt']);
  expect((await post(app.zipUrl, '')).status).toBe(404);
});

it.each([
  [{ uploadDirr: 'x' }, 'uploadDirr is not an option'],
  [{ uploadDir: 5 }, 'uploadDir must be a string'],
  [{ fsync: 'yes' }, 'fsync must be a boolean'],
  [{ expireAfterMs: 0 }, 'expireAfterMs must not be less than 1'],
  [{ limits: { fileSize: '10mb' } }, 'limits.fileSize must be a whole number'],
  [{ limits: 5 }, 'limits must be an object'],
  [{ multer: { limits: { fields: NaN } } }, 'multer.limits.fields must be'],
  [{ allowedExtensions: 'jpg' }, 'allowedExtensions must be an array'],
  [{ signature: 'strict' }, 'signature must be one of'],
  [{ signatures: { abc: 'xyz' } }, 'signatures.abc must be hex'],
  [{ signatures: 'no-such-file.json' }, 'signatures cannot be read'],
  [{ charset: 'klingon' }, 'charset must be a known charset'],
  [{ storage: {} }, 'storage must be an S3Storage'],
  [{ compress: {} }, 'compress.resolve is required'],
  [{ compress: { resolve() {}, publicUrl: 'example.com' } }, 'compress.publicUrl must be'],
])('names the wrong option in %j', async (options: any, message) => {
  expect(() => DextUploadModule.forRoot(options)).toThrow(message);
  const module = () => DextUploadModule.forRootAsync({ useFactory: () => options });
  await expect(startApp({}, { module })).rejects.toThrow(message);
});

it('takes an empty secret for none, and then DEXT_UPLOAD_SECRET', async () => {
  const resumesElsewhere = async () => {
    const [first, second] = [await startApp({ secret: '' }), await startApp({ secret: '' })];
    const exts = new Exts(first.url, 'a', Buffer.from('data'));
    await exts.prepare();
    return (await exts.fork({ url: second.url }).block(9)).status;
  };
  expect(await resumesElsewhere()).toBe(409);
  process.env.DEXT_UPLOAD_SECRET = 'shared';
  defer(() => delete process.env.DEXT_UPLOAD_SECRET);
  expect(await resumesElsewhere()).toBe(200);
});

it('names an adapter that it does not know, at start-up', async () => {
  const adapter = await createAdapter();
  adapter.getType = () => 'koa';
  @Module({ imports: [DextUploadModule.forRoot({ uploadDir: scratch() })] })
  class App {}
  const nest = await NestFactory.create(App, adapter, { logger: false });
  defer(() => nest.close());
  await expect(nest.init()).rejects.toThrow(`not on ${adapter.constructor.name} (type "koa")`);
});

it('names a second forRoot in the log, but takes the bare module beside the first', async () => {
  const twice = await startApp(
    {},
    { imports: [DextUploadModule.forRoot({ uploadDir: scratch() })] },
  );
  expect(twice.errors).toEqual([expect.arrayContaining([expect.stringContaining('called twice')])]);
  const bare = await startApp({}, { imports: [DextUploadModule] });
  expect([(await SENDERS.form(bare.url, 'a', 'x')).text, bare.errors]).toEqual(['a', []]);
});

it('names a wrong rule in @DextUpload', () => {
  expect(() => DextUpload({ uploadDir: 'x' } as any)).toThrow(
    '@DextUpload: uploadDir is not an option',
  );
});

it("is multipart in Swagger by Swagger's own decorators too", async () => {
  @Controller()
  class Documented {
    @Post('documented')
    @ApiConsumes('multipart/form-data')
    @ApiBody({
      schema: {
        properties: { files: { type: 'array', items: { type: 'string', format: 'binary' } } },
      },
    })
    upload(@UploadedDextFiles() files) {
      return files.length;
    }
  }
  const app = await startApp({}, { controllers: [Documented] });
  const { paths } = SwaggerModule.createDocument(app.nest, new DocumentBuilder().build());
  expect(Object.keys((paths['/documented'].post.requestBody as any).content)).toEqual([
    'multipart/form-data',
  ]);
});

it('follows hooks that are methods of a class', async () => {
  class Policy {
    uploadDir = scratch();
    #reason = 'Closed';
    beforeUpload() {
      throw new ForbiddenException(this.#reason);
    }
  }
  const app = await startApp({}, { module: () => DextUploadModule.forRoot(new Policy()) });
  expect(await SENDERS.form(app.url, 'a', 'x')).toMatchObject({ status: 403, text: 'Closed' });
});

it('names what forRootAsync lacks', () => {
  expect(() => DextUploadModule.forRootAsync({})).toThrow(
    'needs useFactory, useClass or useExisting',
  );
});
