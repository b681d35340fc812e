import { ValidationPipe } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { AppModule, PUBLIC_DIR } from './app.module.js';

const app = await NestFactory.create<NestExpressApplication>(AppModule);
app.useGlobalPipes(new ValidationPipe({ transform: true }));
app.useStaticAssets('sample/public');
app.useStaticAssets(PUBLIC_DIR, { prefix: '/media', maxAge: '1d' });
app.useStaticAssets('dist/esm/client', { prefix: '/client' });
app.useStaticAssets('node_modules/uppy/dist', { prefix: '/uppy' });
// Your own licensed copy of X5, for x5.html.
if (process.env.X5_DIR) app.useStaticAssets(process.env.X5_DIR, { prefix: '/dx5' });

// Most of the sample has no login, so it listens on loopback only.
await app.listen(process.env.PORT ?? 3000, '127.0.0.1');
console.log(`Open ${await app.getUrl()}`);
