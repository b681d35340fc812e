import {
  type CanActivate,
  type ExecutionContext,
  Injectable,
  UnauthorizedException,
} from '@nestjs/common';
import { JwtService } from '@nestjs/jwt';
import type { Request } from 'express';

/** A request that has passed LoginGuard. */
export interface UserRequest extends Request {
  user: { id: string };
}

@Injectable()
export class LoginGuard implements CanActivate {
  constructor(private readonly jwt: JwtService) {}

  async canActivate(context: ExecutionContext) {
    const req = context.switchToHttp().getRequest<UserRequest>();
    const token = req.headers.authorization?.replace(/^Bearer /, '') ?? '';
    const { sub } = await this.jwt.verifyAsync<{ sub: string }>(token).catch(() => {
      throw new UnauthorizedException('Please log in.');
    });
    req.user = { id: sub };
    return true;
  }
}
