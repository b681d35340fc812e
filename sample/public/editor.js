import { api, authorization } from './api.js';
import { upload } from './client/index.js';
import { attempt, formatSize, fromTemplate } from './view.js';

/** A form for a new post, or for the one given. `onClose` runs once it is saved or cancelled. */
export function createEditor(post, onClose) {
  const form = fromTemplate('editor');
  const { title, files: picker, send, cancel, all } = form.elements;
  const added = new Set();
  const removed = [];

  function addRow({ name, size }, onRemove) {
    const row = form.querySelector('ul').appendChild(fromTemplate('editor-row'));
    row.querySelector('.name').textContent = name;
    row.querySelector('.size').textContent = formatSize(size);
    row.querySelector('progress').ariaLabel = name;
    Object.assign(row.querySelector('button'), {
      ariaLabel: `Remove ${name}`,
      onclick: () => (row.remove(), onRemove()),
    });
    return row;
  }

  async function save() {
    const attachments = await Promise.all([...added].map((each) => each.ticket()));
    const body = { title: title.value, attachments };
    await (post
      ? api('PATCH', `posts/${post.id}`, { ...body, removed })
      : api('POST', 'posts', body));
    await onClose();
  }

  picker.addEventListener('change', () => {
    for (const file of picker.files) {
      const row = addRow(file, () => (added.delete(attachment), attachment.discard()));
      const attachment = attach(file, row);
      added.add(attachment);
    }
    picker.value = '';
  });
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    all.disabled = true;
    await attempt(form, save);
    all.disabled = false;
  });
  cancel.addEventListener('click', () => {
    for (const each of added) each.discard();
    onClose();
  });

  if (post) {
    title.value = post.title;
    send.textContent = 'Save';
    cancel.hidden = false;
    for (const each of post.attachments) addRow(each, () => removed.push(each.id));
  }
  return form;
}

/** Uploads a file while the user writes. */
function attach(file, row) {
  const [bar, status] = row.querySelectorAll('progress, [role=status]');
  const discarding = new AbortController();

  function start() {
    bar.hidden = false;
    status.textContent = '';
    const { done } = upload(file, {
      url: 'attachments',
      field: 'file',
      direct: true,
      headers: authorization,
      signal: discarding.signal,
      onProgress: ({ bytes, total }) => (bar.value = bytes / total || 0),
    });
    done.catch(({ message }) => (status.textContent = message)).then(() => (bar.hidden = true));
    return done.then(([ticket]) => ticket);
  }

  let sending = start();
  sending.catch(() => {});
  return {
    // After a failure, the file goes on from where it stopped.
    ticket: () => (sending = sending.catch(start)),
    discard() {
      discarding.abort();
      // A ticket that stays behind expires.
      sending.then((ticket) => api('DELETE', `attachments/${ticket}`)).catch(() => {});
    },
  };
}
