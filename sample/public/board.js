import { upload } from './client/index.js';
import { formatSize, fromTemplate } from './view.js';

const form = document.querySelector('form');
const { title, files: picker, send } = form.elements;
const bar = form.querySelector('progress');
const notice = document.querySelector('#notice');
let attaching;

function attach() {
  const files = [...picker.files];
  const sent = files.map(() => 0);
  const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
  const onProgress = ({ index, bytes }) => {
    sent[index] = bytes;
    bar.value = sum(sent) / sum(files.map((file) => file.size)) || 0;
  };
  const task = (attaching = upload(files, { url: 'attachments', concurrency: 3, onProgress }));
  Object.assign(bar, { value: 0, hidden: files.length === 0 });
  notice.textContent = '';
  task.done.catch((failure) => task === attaching && (notice.textContent = failure.message));
}

async function post() {
  // After a failure, a file that was under way goes on from where it stopped.
  await attaching.done.catch(attach);
  const tickets = await attaching.done;
  const response = await fetch('posts', {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify({ title: title.value, attachments: tickets }),
  });
  if (!response.ok) throw new Error(await response.text());
  form.reset();
  attach();
  await showPosts();
}

async function showPosts() {
  const posts = await (await fetch('posts')).json();
  document.querySelector('#posts').replaceChildren(...posts.map(toArticle));
  document.querySelector('#empty').hidden = posts.length > 0;
}

function toArticle({ title, attachments }) {
  const article = fromTemplate('post');
  article.querySelector('h3').textContent = title;
  for (const { key, size } of attachments) {
    const item = article.querySelector('ul').appendChild(fromTemplate('attachment'));
    const href = `download?key=${encodeURIComponent(key)}`;
    Object.assign(item.querySelector('a'), { href, textContent: key.split('/').at(-1) });
    item.querySelector('span').textContent = formatSize(size);
  }
  return article;
}

picker.addEventListener('change', () => {
  attaching.cancel();
  attach();
});
form.addEventListener('submit', async (event) => {
  event.preventDefault();
  send.disabled = picker.disabled = true;
  await post().catch((failure) => (notice.textContent = failure.message));
  send.disabled = picker.disabled = false;
});
attach();
showPosts();
