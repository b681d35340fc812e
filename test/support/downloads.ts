import { startApp } from './app.js';
import { writeTree } from './files.js';
import { askForZip, request } from './http.js';

/** An app that has these saved files, and `get` to download one. */
export async function startWithFiles(files, options = {}, extras = {}) {
  const app = await startApp(options, extras);
  writeTree(app.dir, files);
  const get = (key, headers = {}, settings = {}) =>
    request(app.downloadUrl(key, settings), { headers });
  return { ...app, get };
}

/** The same with file links. `follow` takes a link, or a promise of one. */
export async function startWithLinks(files, options = {}, extras = {}) {
  const app = await startWithFiles(files, { links: true, ...options }, extras);
  const link = (key, settings?) => app.downloads.createLink(key, settings);
  const follow = async (url, settings?) => request(new URL(await url, app.origin), settings);
  return { ...app, link, follow };
}

/** The same with X5's zip routes, whose vindexes are keys. */
export async function startWithZips(files, compress = {}, extras = {}) {
  const options = { compress: { resolve: (keys) => keys, ...compress } };
  const app = await startWithFiles(files, options, extras);
  return { ...app, linkTo: async (...keys) => (await askForZip(app.zipUrl, keys)).text };
}

/** The `extras` of an app whose download route sends what `source` gives. */
export const sending = (source) => ({
  download: (service, res, query) => service.send(res, source(), JSON.parse(query.options)),
});
