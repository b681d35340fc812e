const MAX_FRAME_BYTES = 8192;
const FRAMES_IN_A_ROW = 3;

// Kilobits a second, by the index in a frame's header.
const MPEG1_LAYER2 = [0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384];
const MPEG1_LAYER3 = [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const MPEG2 = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
const SAMPLE_RATES = [44100, 48000, 32000];
/** By the version in the header: MPEG 2.5, none, 2 and 1. */
const RATE_DIVISORS = [4, 0, 2, 1];

/** The length of the frame that starts with these bytes, or 0 if none does. */
const FRAME_LENGTHS = {
  mpeg([sync, second = 0, third = 0]: Buffer): number {
    const divisor = RATE_DIVISORS[(second >> 3) & 3];
    const layer = 4 - ((second >> 1) & 3);
    if (sync !== 0xff || second < 0xe0 || !divisor || (layer !== 2 && layer !== 3)) return 0;
    const bitRate = (divisor > 1 ? MPEG2 : layer === 2 ? MPEG1_LAYER2 : MPEG1_LAYER3)[third >> 4];
    const sampleRate = SAMPLE_RATES[(third >> 2) & 3];
    if (!bitRate || !sampleRate) return 0;
    const samples = layer === 3 && divisor > 1 ? 576 : 1152;
    const padding = (third >> 1) & 1;
    return Math.floor((samples * bitRate * 125 * divisor) / sampleRate) + padding;
  },

  adts(header: Buffer): number {
    if (header.length < 6 || (header.readUInt16BE() & 0xfff6) !== 0xfff0) return 0;
    return (header.readUIntBE(3, 3) >> 5) & 0x1fff;
  },
};

/** One frame's header turns up in any data by chance, so each must lead to the next. */
export function hasAudioFrames(head: string, kind: keyof typeof FRAME_LENGTHS): boolean {
  const bytes = Buffer.from(head, 'latin1');
  const leadsOn = (at: number, frames: number): boolean => {
    const length = FRAME_LENGTHS[kind](bytes.subarray(at, at + 6));
    return length > 0 && (frames === 1 || leadsOn(at + length, frames - 1));
  };
  return bytes
    .subarray(0, MAX_FRAME_BYTES)
    .some((byte, at) => byte === 0xff && leadsOn(at, FRAMES_IN_A_ROW));
}
