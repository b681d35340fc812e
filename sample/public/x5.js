/* global dx5 */
// Not run against X5 by us: see x5.html.
const ID = 'sample';
const element = (id) => document.getElementById(id);
const log = (text) => element('log').append(`${text}\n`);
const absolute = (path) => new URL(path, location.href).href;

// X5 finds its event handlers by these global names.
window.onDX5Created = (id) => {
  dx5.get(id).setUploadURL(absolute('upload'));
  dx5.get(id).setCompressURL(absolute('dext/compress'));
};
window.onDX5Error = (_id, code, message) => log(`${code}: ${message}`);
window.onDX5UploadCompleted = (id) => log(dx5.get(id).getResponses().join('\n'));

element('add').onclick = () => dx5.get(ID).openFileDialog();
element('send').onclick = () => {
  dx5.get(ID).setUploadMode(element('mode').value);
  dx5.get(ID).upload('AUTO');
};
element('list').onclick = async () => {
  const files = await (await fetch('files')).json();
  const downUrl = ({ vindex }) => absolute(`download?key=${encodeURIComponent(vindex)}`);
  dx5.get(ID).addVirtualFileList(files.map((file) => ({ ...file, downUrl: downUrl(file) })));
};
element('zip').onclick = () => dx5.get(ID).downloadCompressed('AUTO');

const isPresent = typeof dx5 === 'object';
element(isPresent ? 'present' : 'missing').hidden = false;
if (isPresent) dx5.create({ mode: 'multi', id: ID, parentId: 'container' });
