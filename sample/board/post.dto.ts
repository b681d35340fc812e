import { IsArray, IsUUID, Length } from 'class-validator';

export class PostDto {
  @Length(1, 80)
  title!: string;
}

export class EditDto extends PostDto {
  /** The attachments that go, by id. */
  @IsArray()
  @IsUUID(4, { each: true })
  removed: string[] = [];
}
