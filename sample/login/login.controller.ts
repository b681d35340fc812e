import { Body, Controller, Post, UnauthorizedException } from '@nestjs/common';
import { JwtService } from '@nestjs/jwt';

// Stands in for a table of users and their password hashes.
const USERS = ['demo', 'guest'];

@Controller('login')
export class LoginController {
  constructor(private readonly jwt: JwtService) {}

  @Post()
  async logIn(@Body('user') user: string, @Body('password') password: string) {
    if (!USERS.includes(user) || password !== user)
      throw new UnauthorizedException('The user or the password is wrong.');
    return { token: await this.jwt.signAsync({ sub: user }) };
  }
}
