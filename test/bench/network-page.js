import { Uploader } from '/client/index.js';

// The browser's side of network-races.ts. Each way has its default settings.

/** By default as many at a time as a browser sends to one HTTP/1.1 origin. */
async function sendAll(files, send, length = 6) {
  const queue = files.values();
  const worker = async () => {
    for (const file of queue) await send(file);
  };
  await Promise.all(Array.from({ length }, worker));
}

async function sendForm(file) {
  const body = new FormData();
  body.append('file', file);
  const response = await fetch('/upload', { method: 'POST', body });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
}

const sendByTus = (file) =>
  new Promise((onSuccess, onError) =>
    new globalThis.tus.Upload(file, { endpoint: '/tus', onSuccess, onError }).start(),
  );

globalThis.ways = {
  usual: (files) => sendAll(files, sendForm),
  crowded: (files) => sendAll(files, sendForm, 64),
  tus: (files) => sendAll(files, sendByTus),
  async ours(files) {
    const uploader = new Uploader({ url: '/upload' });
    uploader.add(files);
    const failed = (await uploader.settled()).find(({ status }) => status !== 'done');
    if (failed) throw new Error(failed.failure?.message);
  },
};
