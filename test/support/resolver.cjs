// These require an ESM-only package, which Jest cannot do before Node 24. They get an earlier version.
const REQUIRERS = new Map([
  ['path-to-regexp', 'middie'],
  ['cookie', 'light-my-request'],
]);

module.exports = (name, options) => {
  const isEsmOnly = REQUIRERS.has(name) && options.basedir.includes(REQUIRERS.get(name));
  return options.defaultResolver(name, isEsmOnly ? { ...options, basedir: __dirname } : options);
};
