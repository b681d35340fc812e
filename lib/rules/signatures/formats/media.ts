/* eslint-disable no-control-regex -- these match bytes */
import { hasAudioFrames } from './audio-frames.js';
import { all, anywhere, binary, format, member, not, type Format, type Mark } from './format.js';

/** A box is its length and a word, and an old QuickTime file may start with any box. */
export const MOVIE = all(
  binary(/^[^]{4}(ftyp|styp|moov|mdat|free|wide|skip|pnot)/),
  anywhere({
    test: (head, { size }) =>
      head.startsWith('\0\0') || Buffer.from(head.slice(0, 4), 'latin1').readUInt32BE() <= size,
  }),
);

// Cameras, phones and converters use the names within each of these families for one another.
const MOVIES = 'mp4 m4a m4b m4p m4v mov qt 3gp 3g2 3ga f4v f4a heic heif hif avif cr3';
const MATROSKA = 'mkv mka webm weba';
const OGG = 'ogg oga ogv ogx ogm opus spx';
const ASF = 'wmv wma asf';

const image = (extensions: string, mark: Mark, alsoNamed?: string) =>
  format(extensions, all(mark, not(anywhere(/<\?php\s/i))), alsoNamed);
const brand = (pattern: string) => new RegExp(`^[^]{4}ftyp(${pattern})`);
/** A general brand of still images, and then the codec's: as the minor version, or a later brand. */
const stillImage = (codec: string) => brand(`((mif\\d|msf1|miaf)([^]{4}){0,8})?(${codec})`);
const movie = (extensions: string, mark: Mark, alsoNamed = '') =>
  format(extensions, all(MOVIE, mark), `${MOVIES} ${alsoNamed}`);

const EBML = /^\x1A\x45\xDF\xA3/;
const WEBM = all(EBML, /^[^]{4,68}webm/);
// A track's codec is named in the head: `V_VP9`, `A_OPUS`.
const VIDEO_CODEC = anywhere(/\x86[\x80-\xA0]V_[A-Z]/);
const ASF_HEADER = /^\x30\x26\xB2\x75\x8E\x66\xCF\x11/;

export const IMAGE_FORMATS: Format[] = [
  image('jpg jpeg jpe jfif pjpeg', /^\xFF\xD8\xFF/),
  image('png apng', /^\x89PNG\r\n\x1A\n/, 'ico'),
  image('gif', binary(/^GIF8[79]a/)),
  image('webp', binary(/^RIFF[^]{4}WEBP/)),
  image('bmp dib', /^BM[^]{12}[\x0C\x10\x28\x34\x38\x40\x6C\x7C]\0\0\0/),
  image('ico', /^\0\0\x01\0[^\0]\0/, 'cur'),
  image('cur', /^\0\0\x02\0[^\0]\0/, 'ico'),
  image('icns', /^icns[\0-\x08]/),
  image('psd psb', /^8BPS\0[\x01\x02]/),
  image('xcf', /^gimp xcf \w{4}\0/),
  image('jp2 jpx jpf', /^\0\0\0\x0CjP {2}\r\n\x87\n/, 'j2c j2k'),
  image('j2c j2k', /^\xFF\x4F\xFF\x51/, 'jp2 jpx jpf'),
  image('jxl', /^(\xFF\x0A|\0\0\0\x0CJXL \r\n\x87\n)/),
  image('jxr', /^II\xBC[\0\x01]/),
  image('exr', /^\x76\x2F\x31\x01/),
  image('wmf', /^(\xD7\xCD\xC6\x9A|[\x01\x02]\0\x09\0\0[\x01\x03])/, 'emf'),
  image('emf', /^\x01\0\0\0[^]{36} EMF/, 'wmf'),
  format('dcm', binary(/^[^]{128}DICM/), 'tif tiff'),

  // Most cameras' raw files are TIFF.
  image('tif tiff dng cr2 nef nrw arw sr2 pef srw 3fr erf kdc mef iiq', /^(II[*+]\0|MM\0[*+])/),
  image('orf', binary(/^(IIR[OS]|MMOR)/)),
  image('rw2 rwl', /^IIU\0/),
  image('raf', binary(/^FUJIFILMCCD-RAW/)),
  image('crw', /^II\x1A\0\0\0HEAPCCDR/),
  image('mrw', /^\0MRM/),
  image('x3f', binary(/^FOVb/)),
];

export const SOUND_AND_VIDEO_FORMATS: Format[] = [
  movie('avif', stillImage('avi[fs]')),
  movie('heic heif hif', stillImage('he[iv][cxms]')),
  movie('heif heic hif', brand('mif\\d|msf1|miaf')),
  movie('cr3', brand('crx ')),
  movie('m4a m4b m4p f4a', brand('[MF]4[ABP] '), 'aac'),
  movie('m4a m4b 3ga mp4 3gp', all(member(/soun/), not(member(/vide/))), 'aac'),
  movie('3gp 3g2 mp4', brand('3g')),
  movie('mp4 m4v f4v', /^[^]{4}[fs]typ(?!qt)/, 'aac'),
  format('mov qt', MOVIE, MOVIES),

  format('webm mkv', all(WEBM, VIDEO_CODEC), MATROSKA),
  format('weba webm', WEBM, MATROSKA),
  // Chromium records H.264 and PCM as Matroska, and pages name every recording .webm.
  format('mkv webm', all(EBML, VIDEO_CODEC), MATROSKA),
  format('mka mkv weba webm', EBML),
  format('ogv ogm ogx', /^OggS\0[^]{0,1024}(\x80theora|\x01video\0)/, OGG),
  format('opus ogg', /^OggS\0[^]{23}OpusHead/, OGG),
  format('ogg oga spx ogx', /^OggS\0/, OGG),
  format('wmv asf', all(ASF_HEADER, anywhere(/\xC0\xEF\x19\xBC\x4D\x5B\xCF\x11/)), ASF),
  format(`wma ${ASF}`, ASF_HEADER),
  format('avi', binary(/^RIFF[^]{4}AVI /)),
  format('flv', /^FLV\x01/, 'f4v'),
  format('mpg mpeg vob', /^(\0{2,2048}\x01[\xB3\xBA]|RIFF[^]{4}CDXA)/),
  format('m2ts ts mts', binary(/^((G[^]{187}){3}|[^]{4}(G[^]{191}){3})G/), 'mpg mpeg'),
  format('rm rmvb', /^\.RMF\0/),
  format('mxf', /^\x06\x0E\x2B\x34\x02\x05\x01\x01/),
  format('swf', /^(FWS|CWS|ZWS)[\x01-\x32][^]{3}[\0-\x08]/),

  format('wav mp3', /^RIFF[^]{4}WAVEfmt [^]{4}\x55\0/),
  format('wav', binary(/^(RIFF|RIFX|RF64|BW64)[^]{4}WAVE/)),
  format('aif aiff aifc', binary(/^FORM[^]{4}AIF[FC]/)),
  format('flac', /^fLaC[\0\x80]/),
  format('mid midi', /^(MThd\0|RIFF[^]{4}RMID)/),
  format('amr', /^#!AMR(-WB)?(_MC1\.0)?\n/),
  format('caf', /^caff\0/),
  format('ape', binary(/^MAC [^][\x0E\x0F]/)),
  format('aac', binary(/^ADIF/)),
  format('aac', /^\xFF[\xF0\xF1\xF8\xF9]/),
  // The tag can be longer than the head, and says nothing of the sound behind it.
  format('mp3 mp2 aac flac ape', anywhere(/^\0*ID3[\x02-\x04]/)),
  format('mp3 mp2', anywhere(/^\0*\xFF[\xE2-\xE5\xF2-\xF5\xFA-\xFD][\0-\xEF]/)),
];

/** A recording of a stream starts in mid-frame. */
export const CUT_AUDIO_FORMATS: Format[] = [
  format('mp3 mp2', anywhere({ test: (head) => hasAudioFrames(head, 'mpeg') })),
  format('aac', anywhere({ test: (head) => hasAudioFrames(head, 'adts') })),
];
