import { api, authorization } from './api.js';
import { Uploader } from './client/index.js';
import { attempt, formatSize, fromTemplate } from './view.js';

/** A form for a new post, or for the one given. `onClose` runs once it is saved or cancelled. */
export function createEditor(post, onClose) {
  const form = fromTemplate('editor');
  const { title, files: picker, send, cancel, all } = form.elements;
  const removed = [];
  // Files are uploaded while the user writes. The reply to each is its ticket.
  const options = { url: 'attachments', field: 'file', direct: true, headers: authorization };
  const uploader = new Uploader(options);
  const rows = new Map();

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

  function showUploads() {
    for (const file of uploader.files) {
      const { id, bytes, size, status, failure } = file;
      if (!rows.has(id))
        rows.set(
          id,
          addRow(file, () => discard(id)),
        );
      const [bar, text] = rows.get(id).querySelectorAll('progress, [role=status]');
      bar.value = bytes / size || 0;
      bar.hidden = status === 'done' || status === 'failed';
      text.textContent = failure?.message ?? '';
    }
  }

  function discard(id) {
    const ticket = uploader.files.find((file) => file.id === id).reply;
    uploader.remove(id);
    // A ticket that stays behind expires.
    if (ticket) api('DELETE', `attachments/${ticket}`).catch(() => {});
  }

  async function save() {
    // A file that has failed goes on from where it stopped.
    uploader.retry();
    const files = await uploader.settled();
    for (const { failure } of files) if (failure) throw failure;
    const body = { title: title.value, attachments: files.map(({ reply }) => reply) };
    await (post
      ? api('PATCH', `posts/${post.id}`, { ...body, removed })
      : api('POST', 'posts', body));
    await onClose();
  }

  uploader.subscribe(showUploads);
  picker.addEventListener('change', () => {
    uploader.add(picker.files);
    picker.value = '';
  });
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    all.disabled = true;
    await attempt(form, save);
    all.disabled = false;
  });
  cancel.addEventListener('click', () => {
    for (const { id } of uploader.files) discard(id);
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
