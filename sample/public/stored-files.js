import { formatSize, fromTemplate } from './view.js';

const table = document.querySelector('#stored');
const zipButton = document.querySelector('#zip');
const notice = document.querySelector('#notice');

const boxes = () => [...table.tBodies[0].querySelectorAll('input')];
const ticked = () => boxes().flatMap((box) => (box.checked ? [box.value] : []));

/** Gives the reply, or shows why there is none. */
async function request(url, options) {
  const response = await fetch(url, options).catch(() => undefined);
  notice.textContent = response?.ok
    ? ''
    : ((await response?.text()) ?? 'The server cannot be reached.');
  return response?.ok ? response : undefined;
}

export async function showStoredFiles() {
  const files = await (await request('files'))?.json();
  if (!files) return;
  const wasTicked = new Set(ticked());
  files.sort((a, b) => a.vindex.localeCompare(b.vindex));
  table.tBodies[0].replaceChildren(...files.map((file) => toRow(file, wasTicked.has(file.vindex))));
  document.querySelector('#cut').hidden = files.length < 1000;
  table.hidden = files.length === 0;
  document.querySelector('#empty').hidden = files.length > 0;
}

function toRow({ vindex, size }, checked) {
  const row = fromTemplate('stored-row');
  const url = `download?key=${encodeURIComponent(vindex)}`;
  const set = (selector, properties) => Object.assign(row.querySelector(selector), properties);
  set('input', { value: vindex, checked, ariaLabel: `Tick ${vindex}` });
  set('.name', { textContent: vindex });
  set('.size', { textContent: formatSize(size) });
  set('.open', { href: `${url}&inline`, ariaLabel: `Open ${vindex}` });
  set('.save', { href: url, ariaLabel: `Download ${vindex}` });
  return row;
}

table.addEventListener('change', ({ target }) => {
  if (target.id === 'tick-all') for (const box of boxes()) box.checked = target.checked;
  zipButton.disabled = ticked().length === 0;
});

zipButton.addEventListener('click', async () => {
  const DEXTUploadX5_VIndexes = ticked().map(encodeURIComponent).join(',');
  const body = new URLSearchParams({ DEXTUploadX5_VIndexes });
  const link = await (await request('dext/compress', { method: 'POST', body }))?.text();
  if (link) Object.assign(document.createElement('a'), { href: link, download: '' }).click();
});
