// What the app under test and its clients agree on.

/** What the handler fails with. Nothing of the module's own has these statuses. */
export const HANDLER_REFUSES = 422;
export const HANDLER_BREAKS = 502;
export const EDIT_CONFLICT = 504;

/** The folder of the files that transactions save. The others go to the root. */
export const BOARD = 'board';

/** The named store, and the one folder in it. So a key tells which store has its file. */
export const SHELF = 'shelf';

export const storeOf = (key) => (key.startsWith(`${SHELF}/`) ? SHELF : undefined);

/** The places in a transaction at which the app can be made to fail, or to stop. */
export const POINTS = ['amid the saves', 'before a commit', 'at a commit', 'after a commit'];

/** Few, so that both nodes change one owner's share at once. */
export const OWNERS = ['owner-0', 'owner-1', 'owner-2', 'owner-3'];
