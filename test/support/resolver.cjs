// Fastify's middie requires an ESM-only path-to-regexp, which Jest cannot do before Node 24. It gets
// the version before, which has the same functions.
module.exports = (name, options) => {
  const isFromMiddie = name === 'path-to-regexp' && options.basedir.includes('middie');
  return options.defaultResolver(name, isFromMiddie ? { ...options, basedir: __dirname } : options);
};
