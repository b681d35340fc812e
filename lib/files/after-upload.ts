import { digestId } from '../common/ids.js';
import { FileItem } from './file-item.js';
import type { DeliveryContext } from './upload-context.js';

/** Gives `afterUpload` each file that has bytes, unless that very hook, in this process, has passed it. */
export async function runAfterUpload({ rules, exchange }: DeliveryContext, files: FileItem[]) {
  for (const file of files) {
    const temp = FileItem.tempOf(file);
    // A retry can bring the same bytes under another name.
    const mark = digestId(`${rules.afterUploadId} ${file.originalName}`);
    if (!temp || temp.passedHooks?.includes(mark)) continue;
    await rules.afterUpload?.(file, exchange.appRequest);
    temp.notePassed(mark);
  }
}
