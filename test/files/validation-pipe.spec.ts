import {
  Controller,
  MaxFileSizeValidator,
  ParseFilePipe,
  Post,
  ValidationPipe,
} from '@nestjs/common';
import { FileItem, UploadedDextFile, UploadedDextFiles } from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { cleanUp } from '../support/files.js';
import { file, form, post } from '../support/http.js';

afterEach(cleanUp);

describe('under a ValidationPipe that validates custom decorators', () => {
  const small = new ParseFilePipe({ validators: [new MaxFileSizeValidator({ maxSize: 9 })] });

  @Controller()
  class Typed {
    @Post('typed')
    async upload(
      @UploadedDextFile(small) first: FileItem,
      // eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- what `import type` emits
      @UploadedDextFile('b') second: Function,
      @UploadedDextFiles() all: FileItem[],
      @UploadedDextFile('none') absent?: FileItem,
    ) {
      return [await saveAll([first, second]), all[0] === first, absent === undefined];
    }
  }

  it.each([
    {},
    { transform: true },
    { whitelist: true, forbidNonWhitelisted: true },
    { forbidUnknownValues: true, stopAtFirstError: true },
    { transform: true, whitelist: true, transformOptions: { enableImplicitConversion: true } },
    {
      transform: true,
      transformOptions: { excludeExtraneousValues: true, strategy: 'excludeAll' },
    },
  ])('the handler gets working files with %j', async (options: any) => {
    const pipe = new ValidationPipe({ validateCustomDecorators: true, ...options });
    const app = await startApp(
      {},
      { controllers: [Typed], configure: (nest) => nest.useGlobalPipes(pipe) },
    );
    const send = (bytes) =>
      post(`${app.origin}/typed`, form(file('a', 'a', bytes), file('b', 'b', 'data')));
    expect(JSON.parse((await send('data')).text)).toEqual(['a\nb', true, true]);
    expect((await send('over nine bytes')).status).toBe(400);
  });
});
