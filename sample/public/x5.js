/* global dx5 */
// Not run against X5 by us: see x5.html.
const ID = 'sample';
const MiB = 1024 * 1024;
const element = (id) => document.getElementById(id);
const log = (text) => element('log').append(`${text}\n`);
const absolute = (path) => new URL(path, location.href).href;

// X5 finds its event handlers by these global names.
window.onDX5Created = (id) => {
  const x5 = dx5.get(id);
  x5.setUploadURL(absolute('upload'));
  x5.setUploadBlockSize(10 * MiB);
  x5.setChecksumEnable(true);
  x5.setCompressURL(absolute('dext/compress'));
  // The default is 100 MB.
  x5.setLimitMultiDownloadSize(500 * MiB);
};
// Without this one, X5 shows no error at all.
window.onDX5Error = (_id, code, message) => log(`${code}: ${message}`);
window.onDX5UploadCompleted = (id) => log(dx5.get(id).getResponses().join('\n'));

element('add').onclick = () => dx5.get(ID).openFileDialog();
element('send').onclick = () => {
  dx5.get(ID).setUploadMode(element('mode').value);
  dx5.get(ID).upload('AUTO');
};
element('note').onsubmit = (event) => {
  event.preventDefault();
  const { index, text } = event.target.elements;
  dx5.get(ID).setMetaDataByIndex(index.valueAsNumber, 'note', text.value);
};

// X5 takes each vindex only once.
const listed = new Set();
element('list').onclick = async () => {
  const stored = await (await fetch('files')).json();
  const files = stored.filter(({ vindex }) => !listed.has(vindex));
  for (const { vindex } of files) listed.add(vindex);
  const downUrl = ({ vindex }) => absolute(`download?key=${encodeURIComponent(vindex)}`);
  dx5.get(ID).addVirtualFileList(files.map((file) => ({ ...file, downUrl: downUrl(file) })));
};
element('download').onclick = () => dx5.get(ID).download('AUTO', true);
element('zip').onclick = () => dx5.get(ID).downloadCompressed('AUTO');

const isPresent = typeof dx5 === 'object';
element(isPresent ? 'present' : 'missing').hidden = false;
if (isPresent) dx5.create({ mode: 'multi', id: ID, parentId: 'container' });
