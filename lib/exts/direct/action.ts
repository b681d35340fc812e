import { UploadError } from '../../common/upload-error.js';
import { ACTION_FIELD } from '../../common/x5-fields.js';
import { parseAction, type ExtsAction } from '../action.js';

/** Ahead of a `preparing` action, asks for a direct upload. An older server ignores it. */
export const DIRECT_FIELD = 'DEXT_DIRECT';

/** Tells a client which wire its key is for. No EXTS key starts like this. */
export const KEY_PREFIX = 'direct-';

const MOST_WANTED = 16;

export interface DirectAction {
  type: 'signing' | 'completing' | 'cancelling';
  /** Without its prefix. */
  key: string;
  size?: number;
  /** The parts to sign, if the client has chosen them. */
  wanted?: number[];
}

/** Gives `undefined` for an action that is EXTS's. The lines are EXTS's, and `parts`. */
export function parseDirectAction(text: string): DirectAction | undefined {
  const [line = '', type] = /^type=(signing|completing|cancelling)\r?\n/.exec(text) ?? [];
  if (!type) return undefined;
  const extsType = type === 'cancelling' ? type : 'attaching';
  const { key, size } = parseAction(`type=${extsType}\n${text.slice(line.length)}`) as ExtsAction;
  const isOurs = key.startsWith(KEY_PREFIX);
  if (type === 'cancelling' && !isOurs) return undefined;
  return {
    type: type as DirectAction['type'],
    key: isOurs ? key.slice(KEY_PREFIX.length) : '',
    size,
    wanted: parseWanted(/\nparts=([^\r\n]+)/.exec(text)?.[1]),
  };
}

function parseWanted(list: string | undefined): number[] | undefined {
  const numbers = list?.split(',');
  if (!numbers) return undefined;
  if (numbers.length <= MOST_WANTED && numbers.every((text) => /^[1-9]\d{0,4}$/.test(text)))
    return numbers.map(Number);
  const message = `${ACTION_FIELD}: parts must list at most ${MOST_WANTED} part numbers, from 1.`;
  throw new UploadError('ACTION_INVALID', message);
}
