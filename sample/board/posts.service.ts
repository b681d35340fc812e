import { randomUUID } from 'node:crypto';
import {
  BadRequestException,
  ForbiddenException,
  Injectable,
  NotFoundException,
} from '@nestjs/common';

export const MAX_ATTACHMENTS = 5;

export interface Attachment {
  id: string;
  key: string;
  name: string;
  size: number;
  isPicture: boolean;
}

export interface BoardPost {
  id: string;
  author: string;
  title: string;
  attachments: Attachment[];
}

/** Stands in for a database. */
@Injectable()
export class PostsService {
  private readonly posts = new Map<string, BoardPost>();

  newestFirst() {
    return [...this.posts.values()].reverse();
  }

  findOwn(id: string, user: string) {
    const post = this.posts.get(id);
    if (!post) throw new NotFoundException('There is no such post.');
    if (post.author !== user) throw new ForbiddenException('This post is not yours.');
    return post;
  }

  save({ id = randomUUID(), ...post }: Omit<BoardPost, 'id'> & { id?: string }) {
    if (post.attachments.length > MAX_ATTACHMENTS)
      throw new BadRequestException(`A post can have ${MAX_ATTACHMENTS} attachments at most.`);
    this.posts.set(id, { id, ...post });
    return { id };
  }

  delete(id: string) {
    this.posts.delete(id);
  }

  bytesOf(user: string) {
    return this.newestFirst()
      .flatMap(({ author, attachments }) => (author === user ? attachments : []))
      .reduce((bytes, { size }) => bytes + size, 0);
  }
}
