import { upload, Uploader } from './client/index.js';
import { formatSize, fromTemplate } from './view.js';

// A block is read for its checksum before it is sent, so short blocks keep the line's pauses short.
const blockSize = 10 * 1024 * 1024;
const uploader = new Uploader({ url: 'upload', direct: true, checksum: true, blockSize });
const rows = new Map();

uploader.subscribe(() => {
  for (const file of uploader.files) rows.get(file.id)?.show(file);
});

/** Shows a row for each file, and uploads them. */
export function queueUploads(inputs, mode) {
  if (inputs.length === 0) return;
  if (mode === 'ORAF') return sendAsForm(inputs, mode);
  if (mode === 'OROF') return inputs.forEach((input) => sendAsForm([input], mode));

  for (const [index, id] of uploader.add(inputs).entries()) {
    const controls = {
      pause: () => uploader.pause(id),
      resume: () => uploader.resume(id),
      retry: () => uploader.retry(id),
    };
    rows.set(id, addRow(inputs[index], controls));
  }
  for (const file of uploader.files) rows.get(file.id).show(file);
}

/** `Uploader` always sends resumably, so the two modes that send plain forms use `upload`. */
function sendAsForm(inputs, mode) {
  let task;
  const controls = {
    pause: () => (task.pause(), showAll({ status: 'paused' })),
    resume: () => (task.resume(), showAll({ status: 'uploading' })),
    retry: start,
  };
  const formRows = inputs.map((input) => addRow(input, controls));
  const showAll = (change) => formRows.forEach((row) => row.show(change));
  const onProgress = ({ index, bytes }) => formRows[index].show({ bytes });

  function start() {
    task = upload(inputs, { url: 'upload', mode, onProgress });
    showAll({ status: 'uploading', bytes: 0 });
    task.done.then(
      ([names]) =>
        names
          .split('\n')
          .forEach((reply, index) => formRows[index].show({ status: 'done', reply })),
      (failure) => showAll({ status: 'failed', failure }),
    );
  }
  start();
}

function addRow({ file, folder }, { pause, resume, retry }) {
  const name = folder ? `${folder}/${file.name}` : file.name;
  const row = fromTemplate('upload-row');
  const [button, bar] = row.querySelectorAll('button, progress');
  row.querySelector('.name').textContent = name;
  bar.ariaLabel = name;
  document.querySelector('#uploads').append(row);

  const state = {};
  let lastChange;
  /** Takes a file of `uploader.files`, or some of its properties. */
  function show(change) {
    if (change === lastChange) return;
    lastChange = change;
    const { status, bytes, reply, failure } = Object.assign(state, change);
    const [text, label, action] = {
      waiting: ['Waiting'],
      uploading: ['Uploading', 'Pause', pause],
      paused: ['Paused', 'Resume', resume],
      failed: [failure?.message, 'Retry', retry],
      done: [`Saved as ${reply}`],
    }[status];
    row.className = status;
    row.querySelector('.status').textContent = text;
    row.querySelector('.amount').textContent = `${formatSize(bytes)} of ${formatSize(file.size)}`;
    bar.value = status === 'done' ? 1 : bytes / file.size || 0;
    Object.assign(button, { hidden: !label, onclick: action, ariaLabel: `${label} ${name}` });
    // New text at each step of progress would swallow a click that spans it.
    if (button.textContent !== label) button.textContent = label;
    if (status === 'done') document.dispatchEvent(new Event('uploaded'));
  }
  return { show };
}
