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

/** Not one of X5's: our own client sends it to free an upload's bytes. */
export interface CancelAction {
  type: 'cancelling';
  key: string;
}

const LINE_COUNT = 6;

/** Our client makes such a key itself, to send a small file with no `preparing`. */
export const isClientMade = (key: string) => key.startsWith('new-');

export function parseAction(text: string): ExtsAction | CancelAction {
  // A garbled name repeats other lines. The last of each kind is sound, and a Map keeps that one.
  const lines = new Map(
    linesOf(text).map((line) => {
      const [name, ...value] = line.split('=');
      return [name, value.join('=')];
    }),
  );
  const line = (name: string) => lines.get(name) ?? '';
  const invalid = (cause: string) =>
    new UploadError('ACTION_INVALID', `${ACTION_FIELD}: ${cause}.`);

  const type = line('type');
  if (isClientMade(line('key')) && !/^new-[\w-]{22,}$/.test(line('key')))
    throw invalid('a key that starts with new- needs at least 22 base64url characters after it');
  if (type === 'cancelling') return { type, key: line('key') };
  if (type !== 'preparing' && type !== 'attaching')
    throw invalid('type must be preparing, attaching or cancelling');
  const size = /^\d+$/.test(line('size')) ? Number(line('size')) : NaN;
  if (!Number.isSafeInteger(size)) throw invalid('size must be a whole number of bytes');
  const modified = Number.isFinite(Number(line('modified'))) ? Number(line('modified')) : 0;
  return { type, key: line('key'), name: line('name'), local: line('local'), size, modified };
}

/** The name line, unless it shows any trace of X5's garbling. */
export function soundName(text: string, { name }: ExtsAction): string | undefined {
  const isSound = name !== '' && linesOf(text).length === LINE_COUNT && !/[${}/]/.test(name);
  return isSound ? name : undefined;
}

const linesOf = (text: string) => text.split(/\r?\n/).filter(Boolean);
