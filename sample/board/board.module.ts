import { randomBytes } from 'node:crypto';
import { Module } from '@nestjs/common';
import { JwtModule } from '@nestjs/jwt';
import { LoginController } from '../login/login.controller.js';
import { AccountController } from './account.controller.js';
import { AvatarsService } from './avatars.service.js';
import { BoardController } from './board.controller.js';
import { BoardHooks } from './board.hooks.js';
import { PostsService } from './posts.service.js';

@Module({
  // Logins end with the process, as the posts do.
  imports: [JwtModule.register({ secret: randomBytes(32), signOptions: { expiresIn: '8h' } })],
  controllers: [LoginController, AccountController, BoardController],
  providers: [PostsService, AvatarsService, BoardHooks],
})
export class BoardModule {}
