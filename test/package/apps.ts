import fs from 'node:fs';

// The sources of the apps that package.install.spec.ts installs the package into.

const readmeCode = [...fs.readFileSync('README.md', 'utf8').matchAll(/```ts\n([^]*?)```/g)].map(
  ([, code]) => code,
);

const picture = (name) =>
  `Buffer.from('${fs.readFileSync(`test/fixtures/real/${name}`, 'base64')}', 'base64')`;

export const APP_FILES = {
  'src/app.module.ts': readmeCode.find((code) => code.includes('class AppModule')),
  'src/send.ts': readmeCode.find((code) => code.includes('function send')),
  'tsconfig.json': JSON.stringify({
    compilerOptions: {
      module: 'nodenext',
      target: 'es2023',
      strict: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
      isolatedModules: true,
      outDir: 'dist',
      types: ['node'],
    },
    include: ['src'],
  }),
};

const ADAPTER_CLASSES = {
  express: 'ExpressAdapter',
  node: 'NodeAdapter',
  fastify: 'FastifyAdapter',
};

export const mainFor = (adapter) => `
  import { readFileSync, rmSync, writeFileSync } from 'node:fs';
  import { Controller, Module, Post } from '@nestjs/common';
  import { NestFactory } from '@nestjs/core';
  import { ${ADAPTER_CLASSES[adapter]} as Adapter } from '@nestjs/platform-${adapter}';
  import { checkSignature, CompressService, DextUpload, type FileItem, UploadedDextFile } from 'nestjs-dext-upload';
  import { AppModule } from './app.module.js';
  import { send } from './send.js';

  @Controller()
  class TusController {
    @Post('tus/:folder')
    @DextUpload({ tus: true })
    async upload(@UploadedDextFile() file: FileItem) {
      return (await file.save()).name;
    }
  }

  @Module({ imports: [AppModule], controllers: [TusController] })
  class Root {}

  async function sendByTus(url: string) {
    const tus = { 'Tus-Resumable': '1.0.0' };
    const created = await fetch(url, { method: 'POST', headers: { ...tus, 'Upload-Length': '6', 'Upload-Metadata': 'filename dA==' } });
    const headers = { ...tus, 'Upload-Offset': '0', 'Content-Type': 'application/offset+octet-stream' };
    return (await fetch(created.headers.get('Location')!, { method: 'PATCH', headers, body: 'by tus' })).text();
  }

  async function main() {
    rmSync('files', { recursive: true, force: true });
    const app = await NestFactory.create(Root, new Adapter(), { logger: ['error'] });
    await app.listen(0, '127.0.0.1');
    const origin = await app.getUrl();
    const body = new FormData();
    body.append('file', new Blob(['by form']), 'a.txt');
    const shown = new Set<string>();
    const [sent] = await send([new File(['by EXTS'], '한글.txt')], origin + '/upload', ([file]) => shown.add(file.status));
    const names = [
      sent.reply,
      await (await fetch(origin + '/upload', { method: 'POST', body })).text(),
      await sendByTus(origin + '/tus/7'),
    ];
    const zip = Buffer.concat(await app.get(CompressService).zip(['a.txt']).toArray());
    writeFileSync('files/a.gif', ${picture('image.gif')});
    console.log(JSON.stringify({
      saved: names.map((name) => readFileSync('files/store/' + name, 'utf8')),
      lastShown: [...shown].at(-1),
      signature: await checkSignature('files/a.gif'),
      zip: zip.toString('latin1', 0, 2),
    }));
    await app.close();
  }
  void main();`;

const typedWith = (source, Req, Res) => `
  import type { ${Req}, ${Res} } from '${source}';
  import { type CompressService, DextUpload, DextUploadModule, type DownloadService } from 'nestjs-dext-upload';

  DextUploadModule.forRoot<${Req}>({ owner: (req) => req.protocol, compress: { resolve: (keys, req) => [req.protocol] } });
  DextUploadModule.forRootAsync<${Req}>({ useFactory: () => ({ naming: (file, req) => req.protocol }) });
  DextUpload({ limits: (req: ${Req}) => ({ files: req.protocol.length }) });
  // @ts-expect-error Only Express's request has this.
  DextUpload<${Req}>({ owner: (req) => String(req.xhr) });
  export const serve = (downloads: DownloadService, zips: CompressService, req: ${Req}, res: ${Res}) =>
    [downloads.send(res, 'a'), zips.send(res, ['a']), zips.sendLink(res), zips.createLink(['a'], req)];`;

/** Only compiled. The one for Express is typed as a program for the first release is. */
export const TYPED_HOOKS = {
  express: `
    import type { Request, Response } from 'express';
    import { type CompressService, DextUpload, DextUploadModule, type DextUploadOptions, type DextUploadOptionsFactory,
      type DownloadService, type UploadProgress, type UploadRules } from 'nestjs-dext-upload';

    interface UserRequest extends Request { user: string }
    interface TenantRequest extends Request { tenant: string }
    interface OwnRules extends UploadRules { note?: string }
    const rules: OwnRules = { limits: (req) => ({ files: req.xhr ? 1 : 2 }), onProgress: ({ req }: UploadProgress) => req.ips };
    DextUpload(rules);
    DextUpload({ owner: (req: UserRequest) => req.user, beforeUpload: (file, req: TenantRequest) => req.tenant });
    DextUploadModule.forRoot({ naming: (file, req) => req.subdomains.join(), compress: { resolve: (keys, req) => req.accepts() } });
    DextUploadModule.forRootAsync({ useFactory: () => ({ owner: (req) => req.get('user') }) });
    class Settings implements DextUploadOptionsFactory {
      createDextUploadOptions = (): DextUploadOptions => ({ multer: { limits: (req: Request) => ({ files: req.ips.length }) } });
    }
    DextUploadModule.forRootAsync({ useClass: Settings });
    export const serve = (downloads: DownloadService, zips: CompressService, req: Request, res: Response) =>
      [downloads.send(res, 'a'), zips.send(res, ['a']), zips.sendLink(res), zips.createLink(['a'], req)];`,
  node: typedWith('@nestjs/platform-node', 'NodeRequest', 'NodeResponse'),
  fastify: typedWith('fastify', 'FastifyRequest', 'FastifyReply'),
};

/** Compiled and run in apps that have neither pg nor mysql2, with the package's own types checked. */
export const SQL_WITHOUT_DRIVERS = `
  import type { DextUploadOptions, StateStore } from 'nestjs-dext-upload';
  import { MysqlState, PostgresState } from 'nestjs-dext-upload/sql';

  export const postgres = (pool: ConstructorParameters<typeof PostgresState>[0]['pool']): StateStore => new PostgresState({ pool });
  // @ts-expect-error A pool is required.
  export const mysql = (): DextUploadOptions => ({ state: new MysqlState({ table: 'uploads' }) });
  console.log(PostgresState.name, MysqlState.name);`;

export const JEST_SPEC = `
  import { Test } from '@nestjs/testing';
  import { createFileItem } from 'nestjs-dext-upload/testing';
  import { AppModule } from './app.module';
  import { send } from './send';

  it('uploads', async () => {
    const app = (await Test.createTestingModule({ imports: [AppModule] }).compile()).createNestApplication();
    await app.listen(0, '127.0.0.1');
    const sent = await send([new File(['data'], 'a.txt')], (await app.getUrl()) + '/upload', () => {});
    expect(sent).toMatchObject([{ status: 'done', reply: 'a.txt' }]);
    await app.close();
  });

  it.each([['a.jpg', 'same'], ['a.gif', 'different']])('checks the signature of %s', async (name, result) => {
    expect(await createFileItem({ name, content: ${picture('image.jpg')} }).checkSignature()).toBe(result);
  });`;
