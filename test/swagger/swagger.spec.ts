import { Body, Controller, HttpCode, Module, Post, Query } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ApiBadRequestResponse,
  ApiBody,
  ApiOkResponse,
  ApiProperty,
  ApiResponse,
  DocumentBuilder,
  SwaggerModule,
} from '@nestjs/swagger';
import { DextUpload, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { ApiDextUpload } from '../../lib/swagger/index.js';
import { startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';

afterEach(cleanUp);

const FILE = { type: 'string', format: 'binary' };
const FILES = { type: 'array', items: FILE, example: [''] };
const DTO = { $ref: '#/components/schemas/PostDto' };

class PostDto {
  @ApiProperty()
  title: string;
}

function documentOf(nest) {
  const json = JSON.stringify(SwaggerModule.createDocument(nest, new DocumentBuilder().build()));
  const { paths, components } = JSON.parse(json);
  const route = (path) => paths[`/${path}`].post;
  const form = (path) => route(path).requestBody.content['multipart/form-data'].schema;
  return { route, form, schemas: components.schemas };
}

const documentFor = async (controller, options = {}) =>
  documentOf((await startApp(options, { controllers: [controller] })).nest);

it('shows fileFields beside the DTO, in any order of the decorators', async () => {
  const fileFields = {
    cover: { required: true, maxCount: 1, maxSize: 1024, allowedTypes: ['image/*'] },
    attachments: { maxCount: 5 },
  };
  @Controller()
  class Posts {
    @ApiDextUpload()
    @DextUpload({ fileFields })
    @Post('above')
    above(@Body() post: PostDto, @Query('board') board: string) {
      return [post, board];
    }

    @Post('below')
    @DextUpload({ fileFields })
    @ApiDextUpload()
    below(@Body() post: PostDto, @Query('board') board: string) {
      return [post, board];
    }
  }
  const { route, form, schemas } = await documentFor(Posts);
  for (const path of ['above', 'below']) {
    const { requestBody, responses, parameters } = route(path);
    expect([Object.keys(requestBody), Object.keys(requestBody.content)]).toEqual([
      ['required', 'content'],
      ['multipart/form-data'],
    ]);
    expect([Object.keys(responses), parameters]).toMatchObject([['200'], [{ name: 'board' }]]);
    expect(form(path)).toEqual({
      type: 'object',
      allOf: [DTO],
      properties: {
        cover: { ...FILE, description: expect.stringMatching(/1 KiB.*`image\/\*`/) },
        attachments: { ...FILES, maxItems: 5 },
      },
      required: ['cover'],
    });
  }
  expect(schemas.PostDto).toMatchObject({ properties: { title: {} }, required: ['title'] });
});

it("takes a controller's fileFields, even in a preview, and else the module's", async () => {
  @Controller()
  @DextUpload({ fileFields: { ofController: {} } })
  class Own {
    @Post('own')
    @ApiDextUpload()
    upload(@UploadedDextFile('ofController') file) {
      return file;
    }
  }
  @Controller()
  class Plain {
    @Post('plain')
    @ApiDextUpload()
    upload(@UploadedDextFiles() files) {
      return files;
    }
  }
  @Module({ controllers: [Own] })
  class Previewed {}
  const preview = await NestFactory.create(Previewed, { preview: true, logger: false });
  expect(documentOf(preview).form('own').properties).toEqual({ ofController: FILE });

  const app = await startApp({ fileFields: { ofModule: {} } }, { controllers: [Own, Plain] });
  const { form } = documentOf(app.nest);
  expect([form('own').properties, form('plain').properties]).toEqual([
    { ofController: FILE },
    { ofModule: FILES },
  ]);
});

it('shows the fields that the parameters ask for, and text from any source', async () => {
  const text = { type: 'object', properties: { title: { type: 'string' } } };
  const standard: any = {
    '~standard': { version: 1, vendor: 'test', validate() {}, jsonSchema: { input: () => text } },
  };
  @Controller()
  class Asking {
    @Post('named')
    @ApiDextUpload()
    named(@UploadedDextFile('a') a, @UploadedDextFiles('b') b, @Body('count') count: number) {
      return [a, b, count];
    }

    @Post('stated')
    @ApiBody({ type: PostDto })
    @ApiDextUpload()
    stated(@UploadedDextFile() file, @Body() body) {
      return [file, body];
    }

    @Post('standard')
    @ApiDextUpload()
    standard(@UploadedDextFiles() files, @Body({ schema: standard }) body) {
      return [files, body];
    }
  }
  const { form } = await documentFor(Asking);
  expect(['named', 'stated', 'standard'].map(form)).toEqual([
    { type: 'object', properties: { a: FILE, b: FILES, count: { type: 'number' } } },
    { type: 'object', allOf: [DTO], properties: { file: FILE } },
    { type: 'object', allOf: [text], properties: { files: FILES } },
  ]);
});

it('shows the status that the route answers with', async () => {
  @Controller()
  @DextUpload()
  class Answering {
    // As Swagger's compiler plugin writes it.
    @Post('plugin')
    @ApiDextUpload()
    @ApiResponse({ status: 201, type: PostDto })
    plugin() {}

    @ApiOkResponse({ description: 'Saved' })
    @Post('described')
    @ApiDextUpload()
    described() {}

    @ApiBadRequestResponse()
    @HttpCode(202)
    @Post('accepted')
    @ApiDextUpload()
    accepted() {}
  }
  const { route } = await documentFor(Answering);
  expect(['plugin', 'described', 'accepted'].map((path) => route(path).responses)).toEqual([
    { 200: { description: '', content: { 'application/json': { schema: DTO } } } },
    { 200: { description: 'Saved' } },
    { 202: { description: '' }, 400: { description: '' } },
  ]);
});

it('has Swagger UI send each item of an array as a field of its own', async () => {
  class TaggedDto extends PostDto {
    @ApiProperty({ type: [String] })
    tags: string[];

    @ApiProperty({ type: () => [Number] })
    ids;

    @ApiProperty({ type: PostDto })
    parent;
  }
  const schema = { properties: { list: { type: 'array' }, own: { type: 'array' } } };
  @Controller()
  class Posts {
    @Post('dto')
    @ApiDextUpload()
    dto(@Body() post: TaggedDto, @Body('named') named: string[]) {
      return [post, named];
    }

    @Post('stated')
    @ApiDextUpload()
    @ApiBody({ schema, encoding: { own: { explode: false } } })
    stated() {}
  }
  const { route } = await documentFor(Posts);
  const encodingOf = (path) => route(path).requestBody.content['multipart/form-data'].encoding;
  const exploded = { style: 'form', explode: true };
  expect(encodingOf('dto')).toEqual({ tags: exploded, ids: exploded, named: exploded });
  expect(encodingOf('stated')).toEqual({ list: exploded, own: { explode: false } });
});
