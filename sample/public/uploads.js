import { upload } from './client/index.js';
import { formatSize, fromTemplate } from './view.js';

let queue = Promise.resolve();

/** Shows a row for each file, and uploads them in turn. */
export function queueUploads(inputs, mode) {
  if (inputs.length === 0) return;
  const groups = mode === 'ORAF' ? [inputs] : inputs.map((input) => [input]);
  for (const group of groups) {
    const rows = group.map(addRow);
    queue = queue.then(() => send(group, rows, mode));
  }
}

/** Resolves when the upload ends or is paused, so that a paused one holds up no other. */
function send(inputs, rows, mode) {
  const onProgress = ({ index, bytes }) => rows[index].showProgress(bytes);
  const task = upload(inputs, { url: 'upload', mode, checksum: true, direct: true, onProgress });
  return new Promise((next) => {
    const show = (...state) => rows.forEach((row) => row.showState(...state));
    const running = () => show('running', 'Uploading', { label: 'Pause', action: pause });
    function pause() {
      task.pause();
      show('paused', 'Paused', { label: 'Resume', action: () => (task.resume(), running()) });
      next();
    }
    running();
    task.done
      .then(([reply]) => {
        const names = reply.split('\n');
        rows.forEach((row, index) => row.showState('done', `Saved as ${names[index]}`));
        document.dispatchEvent(new Event('uploaded'));
      })
      .catch(({ message }) =>
        show('failed', message, { label: 'Retry', action: () => send(inputs, rows, mode) }),
      )
      .finally(next);
  });
}

function addRow({ file, folder }) {
  const name = folder ? `${folder}/${file.name}` : file.name;
  const row = fromTemplate('upload-row');
  const [button, bar] = row.querySelectorAll('button, progress');
  row.querySelector('.name').textContent = name;
  bar.setAttribute('aria-label', name);
  document.querySelector('#uploads').append(row);

  function showProgress(bytes) {
    bar.value = file.size === 0 ? 0 : bytes / file.size;
    row.querySelector('.amount').textContent = `${formatSize(bytes)} of ${formatSize(file.size)}`;
  }
  function showState(state, text, { label, action } = {}) {
    row.className = state;
    row.querySelector('.status').textContent = text;
    if (state === 'done') bar.value = 1;
    Object.assign(button, { hidden: !label, textContent: label, onclick: action });
    button.setAttribute('aria-label', `${label} ${name}`);
  }
  showProgress(0);
  showState('waiting', 'Waiting');
  return { showProgress, showState };
}
