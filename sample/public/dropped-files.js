/** Every file of a drop, with its folder. */
export async function droppedFiles({ items }) {
  // The list is emptied once the event is over, so it is read before any await.
  const dropped = [...items]
    .filter((item) => item.kind === 'file')
    .map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  const inputs = [];
  for (const { entry, file } of dropped) {
    if (entry?.isDirectory) await collect(entry, inputs);
    else inputs.push({ file, folder: '' });
  }
  return inputs;
}

async function collect(directory, inputs) {
  const reader = directory.createReader();
  for (;;) {
    // Each call gives at most 100 entries.
    const entries = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (entries.length === 0) return;
    for (const entry of entries) {
      if (entry.isDirectory) {
        await collect(entry, inputs);
      } else {
        const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
        inputs.push({ file, folder: directory.fullPath.slice(1) });
      }
    }
  }
}
