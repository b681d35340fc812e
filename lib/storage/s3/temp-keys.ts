import { randomId } from '../../common/ids.js';

export const TEMP_FOLDER = '.tmp/';

export const tempKey = (id: string, ending: string) => `${TEMP_FOLDER}dext-${id}.${ending}`;

/** A key that is never used again. */
export const newPieceKey = (id: string) => tempKey(id, `${randomId()}.piece`);

/** Where a resumable upload's parts are joined. */
export const wholeKey = (id: string) => tempKey(id, 'whole');

/** The form or upload that a key belongs to, if the key is one of our temporary ones. */
export const ownerOfTemp = (key: string) =>
  /^\.tmp\/dext-([0-9a-f]{32})\.([0-9a-f]+\.(form|piece|pointer)|whole|claim)$/.exec(key)?.[1];
