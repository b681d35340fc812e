import { digestId } from '../common/ids.js';
import { FileItem } from './file-item.js';
import type { UploadContext } from './upload-context.js';

/** Gives `afterUpload` each file that has bytes, unless that very hook has passed it before. */
export async function runAfterUpload({ rules, exchange }: UploadContext, files: FileItem[]) {
  if (!rules.afterUpload) return;
  for (const file of files) {
    const temp = FileItem.tempOf(file);
    // A retry can bring the same bytes under another name.
    const mark = digestId(`${rules.afterUploadId} ${file.originalName}`);
    if (!temp || temp.passedHooks?.includes(mark)) continue;
    await rules.afterUpload(file, exchange.appRequest);
    temp.passedHooks = [...(temp.passedHooks ?? []), mark];
  }
}
