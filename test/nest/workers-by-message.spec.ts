import { once } from 'node:events';
import { Controller, Inject, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  MessagePattern,
  Payload,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { WsAdapter } from '@nestjs/platform-ws';
import { MessageBody, SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { firstValueFrom } from 'rxjs';
import WebSocket from 'ws';
import {
  DextUploadException,
  DextUploadModule,
  UploadedDextFiles,
  UploadsService,
} from '../../lib/index.js';
import { saveAll, startApp } from '../support/app.js';
import { stageAll } from '../support/board.js';
import { cleanUp, defer } from '../support/files.js';
import { SENDERS } from '../support/x5.js';

afterEach(cleanUp);

const stage = async ({ url }) => (await SENDERS.form(url, 'a.txt', 'data')).text;

it('uses tickets in a microservice, which has no HTTP server', async () => {
  const stager = await startApp({ owner: () => 'kim' }, { handler: stageAll });

  @Controller()
  class Attachments {
    constructor(@Inject(UploadsService) private readonly uploads) {}

    @MessagePattern('attach')
    async attach(@Payload() { tickets, userId }) {
      try {
        return await this.uploads.useTickets(tickets, { owner: userId }, saveAll);
      } catch (error) {
        throw error instanceof DextUploadException ? new RpcException({ code: error.code }) : error;
      }
    }

    @MessagePattern('mistaken')
    mistaken(@UploadedDextFiles() files) {
      return files.length;
    }
  }
  @Module({
    imports: [DextUploadModule.forRoot({ uploadDir: stager.dir, fsync: false })],
    controllers: [Attachments],
  })
  class ServiceModule {}

  const errors = [];
  const service = await NestFactory.createMicroservice<any>(ServiceModule, {
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: 0 },
    logger: { log() {}, warn() {}, error: (error) => errors.push(String(error)) },
  });
  await service.listen();
  defer(() => service.close());
  const { port } = service.unwrap<any>().address();
  const client = ClientProxyFactory.create({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port },
  });
  defer(() => client.close());
  const send = (pattern, message) =>
    firstValueFrom(client.send(pattern, message)).catch((error) => error);

  const message = { tickets: [await stage(stager)], userId: 'kim' };
  expect(await send('attach', message)).toBe('a.txt');
  expect(await send('attach', message)).toEqual({ code: 'TICKET_UNKNOWN' });
  expect([String(stager.read('a.txt')), stager.tempBytes(), errors]).toEqual(['data', [], []]);
  await send('mistaken', {});
  expect(errors).toEqual([expect.stringMatching(/Attachments.mistaken .*useTickets/)]);
});

it('uses tickets in a gateway', async () => {
  @WebSocketGateway()
  class Chat {
    constructor(@Inject(UploadsService) private readonly uploads) {}

    @SubscribeMessage('attach')
    async attach(@MessageBody() tickets) {
      return { event: 'attached', data: await this.uploads.useTickets(tickets, {}, saveAll) };
    }
  }
  const configure = (nest) => nest.useWebSocketAdapter(new WsAdapter(nest));
  const app = await startApp({}, { handler: stageAll, providers: [Chat], configure });
  const socket = new WebSocket(app.origin.replace('http', 'ws'));
  defer(() => socket.terminate());
  await once(socket, 'open');
  socket.send(JSON.stringify({ event: 'attach', data: [await stage(app)] }));
  expect(JSON.parse((await once(socket, 'message'))[0])).toEqual({
    event: 'attached',
    data: 'a.txt',
  });
  expect([String(app.read('a.txt')), app.tempBytes()]).toEqual(['data', []]);
});
