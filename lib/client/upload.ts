import { Control } from './control.js';
import {
  checkOptions,
  type ClientOptions,
  type Item,
  toItem,
  type UploadInput,
} from './options.js';
import { sendBlocks } from './send-blocks.js';
import { sendWhole } from './send-whole.js';

export interface Upload {
  /** The handler's replies: one for ORAF, else one a file. It rejects at the first failure. */
  done: Promise<string[]>;
  /** EXTS later goes on from the last whole block; ORAF and OROF start their request again. */
  pause(): void;
  resume(): void;
  cancel(): void;
}

/** Starts uploading the files, one after another. */
export function upload(files: UploadInput | Iterable<UploadInput>, options: ClientOptions): Upload {
  checkOptions(options);
  const inputs = Symbol.iterator in files ? [...files] : [files];
  const items = inputs.map((input, index) => toItem(input, index, options.separator));
  const control = new Control(options);
  return {
    done: sendAll(items, options, control),
    pause: () => control.pause(),
    resume: () => control.resume(),
    cancel: () => control.cancel(),
  };
}

async function sendAll(items: Item[], options: ClientOptions, control: Control): Promise<string[]> {
  const { mode = 'EXTS' } = options;
  if (mode === 'ORAF') return [await sendWhole(items, options, control)];
  const replies: string[] = [];
  for (const item of items) {
    replies.push(
      await (mode === 'OROF'
        ? sendWhole([item], options, control)
        : sendBlocks(item, options, control)),
    );
  }
  return replies;
}
