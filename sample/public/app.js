import { droppedFiles } from './dropped-files.js';
import { showStoredFiles } from './stored-files.js';
import { queueUploads } from './uploads.js';

function start(inputs) {
  const mode = document.querySelector('[name=mode]:checked').value;
  queueUploads(inputs, mode);
}

for (const picker of document.querySelectorAll('[type=file]')) {
  picker.addEventListener('change', () => {
    const folderOf = (file) => file.webkitRelativePath.split('/').slice(0, -1).join('/');
    start([...picker.files].map((file) => ({ file, folder: folderOf(file) })));
    picker.value = '';
  });
}

// The whole page takes a drop, so that a near miss does not open the file instead.
const dropZone = document.querySelector('#drop');
document.addEventListener('dragover', (event) => {
  event.preventDefault();
  dropZone.classList.add('over');
});
document.addEventListener('dragleave', () => dropZone.classList.remove('over'));
document.addEventListener('drop', async (event) => {
  event.preventDefault();
  dropZone.classList.remove('over');
  start(await droppedFiles(event.dataTransfer));
});

// A folder of small files would otherwise fetch the list once for each.
let refresh;
document.addEventListener('uploaded', () => {
  clearTimeout(refresh);
  refresh = setTimeout(showStoredFiles, 150);
});
showStoredFiles();
