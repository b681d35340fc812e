import { UploadError } from '../common/upload-error.js';
import { ACTION_FIELD } from '../common/x5-fields.js';

/** The lines of `DEXT_EXTENSION_ACTION`. `name` and `local` can be garbled. */
export interface ExtsAction {
  type: 'preparing' | 'attaching';
  key: string;
  name: string;
  local: string;
  size: number;
  modified: number;
}

// X5 sends none of the other actions. They are our own client's.

/** For a file whose bytes go straight to the bucket. */
export interface DirectAction {
  type: 'signing' | 'completing';
  key: string;
  size: number;
  /** The parts to sign, if the client has chosen them. */
  wanted?: number[];
}

/** Frees an upload's bytes, or asks whether its handler is running. */
export interface KeyAction {
  type: 'cancelling' | 'checking';
  key: string;
  size?: undefined;
}

export type Action = ExtsAction | DirectAction | KeyAction;

/** Ahead of a `preparing` action, asks for a direct upload. An older server ignores it. */
export const DIRECT_FIELD = 'DEXT_DIRECT';

/** Tells a client that its key is for a direct upload. No other key starts like this. */
export const DIRECT_PREFIX = 'direct-';

/** Our client makes such a key itself, to send a small file with no `preparing`. */
export const isClientMade = (key: string) => key.startsWith('new-');

const LINE_COUNT = 6;
const MOST_WANTED = 16;

const invalid = (cause: string) => new UploadError('ACTION_INVALID', `${ACTION_FIELD}: ${cause}.`);

export function parseAction(text: string): Action {
  // A garbled name repeats other lines. The last of each kind is sound, and a Map keeps that one.
  const lines = new Map(
    linesOf(text).map((line) => {
      const [name, ...value] = line.split('=');
      return [name, value.join('=')];
    }),
  );
  const line = (name: string) => lines.get(name) ?? '';
  const [type, key] = [line('type'), line('key')];
  if (isClientMade(key) && !/^new-[\w-]{22,}$/.test(key))
    throw invalid('a key that starts with new- needs at least 22 base64url characters after it');

  if (type === 'cancelling' || type === 'checking') return { type, key };
  if (type === 'signing' || type === 'completing')
    return { type, key, size: parseSize(line('size')), wanted: parseWanted(line('parts')) };
  if (type !== 'preparing' && type !== 'attaching')
    throw invalid('type must be preparing, attaching, signing, completing, checking or cancelling');
  const size = parseSize(line('size'));
  const modified = Number.isFinite(Number(line('modified'))) ? Number(line('modified')) : 0;
  return { type, key, name: line('name'), local: line('local'), size, modified };
}

/** The name line, unless it shows any trace of X5's garbling. */
export function soundName(text: string, { name }: ExtsAction): string | undefined {
  const isSound = name !== '' && linesOf(text).length === LINE_COUNT && !/[${}/]/.test(name);
  return isSound ? name : undefined;
}

function parseSize(text: string): number {
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw invalid('size must be a whole number of bytes');
}

function parseWanted(list: string): number[] | undefined {
  if (!list) return undefined;
  const numbers = list.split(',');
  if (numbers.length <= MOST_WANTED && numbers.every((text) => /^[1-9]\d{0,4}$/.test(text)))
    return numbers.map(Number);
  throw invalid(`parts must list at most ${MOST_WANTED} part numbers, from 1`);
}

const linesOf = (text: string) => text.split(/\r?\n/).filter(Boolean);
