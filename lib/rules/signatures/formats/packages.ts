/* eslint-disable no-control-regex -- these match bytes */
import { anywhere, binary, format, type Format } from './format.js';

/** These start with a member's name or a boot sector, which can look like any other mark. */
export const TAPE_AND_DISC_FORMATS: Format[] = [
  format('tar', /^[^]{257}ustar(\0| {2}\0)/),
  // The oldest kind has no mark, only octal numbers after the name.
  format('tar', /^[^\0][^]{98}\0[ 0-7]{6}[ 0-7\0]{42}[ 0-7]{6}[ 0-7\0][ \0]/),
  format('iso', anywhere(/^[^]{32768}[\0\x01](CD001|BEA01)\x01/)),
];

export const ARCHIVE_FORMATS: Format[] = [
  format('gz tgz svgz emz wmz', /^\x1F\x8B\x08/, 'blend'),
  format('7z', /^7z\xBC\xAF\x27\x1C/),
  format('rar cbr', /^Rar!\x1A\x07/, 'cbz'),
  format('alz', /^ALZ\x01/),
  format('egg', binary(/^EGGA/)),
  format('bz2 tbz2 tbz', /^BZh[1-9](1AY&SY|\x17rE8P\x90)/),
  format('xz txz', /^\xFD7zXZ\0/),
  format('zst', /^(\x28\xB5\x2F\xFD|[\x50-\x5F]\x2A\x4D\x18)/, 'blend'),
  format('lz4', /^(\x04\x22\x4D|\x02\x21\x4C)\x18/),
  format('lz', /^LZIP[\0\x01]/),
  format('z', /^\x1F\x9D/),
  format('lzh lha', binary(/^[^]{2}-l[hz][\dds]-/)),
  format('arj', /^\x60\xEA[^][\0-\x0A]/),
  format('cab', binary(/^(MSCF|ISc\()/)),
  format('cpio', binary(/^(07070[127]|\xC7\x71|\x71\xC7)/)),
  format('deb', /^!<arch>\ndebian-binary/),
  format('rpm', /^\xED\xAB\xEE\xDB/),
];

export const FONT_FORMATS: Format[] = [
  format('ttf otf', /^(\0\x01\0\0|true)\0/),
  format('otf', /^OTTO\0/, 'ttf'),
  format('ttc otc', /^ttcf\0/, 'ttf otf'),
  format('woff', binary(/^wOFF/)),
  format('woff2', binary(/^wOF2/)),
  format('eot', /^[^]{8}[\0-\x02]\0[\x01\x02]\0[^]{22}LP/),
  format('pfb', /^\x80\x01[^]{4}%!/),
];

export const PROGRAM_FORMATS: Format[] = [
  format('exe dll', /^MZ([^]?[\0-\x08]|[^]{0,62}\0[^\0])/),
  format('elf', /^\x7FELF/),
  format('wasm', /^\0asm/),
];
