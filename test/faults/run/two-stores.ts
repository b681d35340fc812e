import { storeOf } from './terms.js';

/** Joins the views of the default store and the named one, whose keys never meet. */
export function withShelf(main, shelf, settings) {
  const both = (view) => async () => [...(await main[view]()), ...(await shelf[view]())];
  return {
    ...main,
    options: { ...main.options, shelf: settings },
    saved: both('saved'),
    leftovers: both('leftovers'),
    read: (key) => (storeOf(key) ? shelf : main).read(key),
  };
}
