import mime from 'mime-types';
import { FORMATS } from './identify.js';
import { isSpellingOf, ownExtensionOf, typeOf, UNKNOWN_TYPE } from './media-types.js';

const WORDS = new Map([
  ['*/*', '모든 파일'],
  ['image/*', '이미지'],
  ['audio/*', '오디오'],
  ['video/*', '동영상'],
  ['text/*', '텍스트'],
  ['font/*', '글꼴'],
  ['model/*', '3D 모델'],
  ['application/*', '문서·압축 파일 등'],
  ['application/x-script', '스크립트'],
  ['application/x-cfb', '오피스 계열 문서'],
  [UNKNOWN_TYPE, '기타'],
]);

const EXTENSIONS = FORMATS.flatMap(({ extensions }) => extensions);

/** What a visitor calls a media type or a pattern: `PDF`, `이미지`. */
export function koreanTypeName(listed: string): string {
  const type = listed.toLowerCase();
  // Ours come first, since the registry calls an MP3 `mpga`.
  const usual = FORMATS.find(({ extensions: [first = ''] }) => typeOf(first) === type);
  const extension =
    usual?.extensions[0] ??
    EXTENSIONS.find((each) => isSpellingOf(type, each)) ??
    mime.extensions[type]?.[0] ??
    ownExtensionOf(type);
  return WORDS.get(type) ?? extension?.toUpperCase() ?? '기타';
}
