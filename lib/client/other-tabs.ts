import { randomText } from './form.js';
import { waitAtMost } from './timers.js';

const CHANNEL = 'dext-upload';
const ANSWER_WAIT_MS = 150;

type Message = { question: string; name: string } | { answerTo: string };

/** The names of the kept keys that this page is sending with now. */
const inUse = new Map<string, number>();
let answering: BroadcastChannel | undefined;

/** Web Locks would need HTTPS, and cost a call for every file. */
const canTalk = () => typeof window === 'object' && typeof BroadcastChannel === 'function';

/** While `work` runs, tells whoever asks that the key kept under `name` is taken. */
export async function whileUsing<T>(name: string, work: () => Promise<T>): Promise<T> {
  if (!canTalk()) return work();
  answering ??= listen((message) => {
    if ('name' in message && inUse.has(message.name))
      answering?.postMessage({ answerTo: message.question });
  });
  inUse.set(name, (inUse.get(name) ?? 0) + 1);
  try {
    return await work();
  } finally {
    const users = inUse.get(name)! - 1;
    if (users > 0) inUse.set(name, users);
    else inUse.delete(name);
  }
}

/** Whether another tab, or another upload of this one, is sending with the key kept under `name`. */
export async function isInUse(name: string): Promise<boolean> {
  if (!canTalk()) return false;
  const question = randomText();
  let channel!: BroadcastChannel;
  const answer = new Promise((resolve) => {
    channel = listen((message) => {
      if ('answerTo' in message && message.answerTo === question) resolve(true);
    });
  });
  channel.postMessage({ question, name });
  const isAnswered = await waitAtMost(ANSWER_WAIT_MS, answer);
  channel.close();
  return !!isAnswered;
}

function listen(listener: (message: Message) => void): BroadcastChannel {
  const channel = new BroadcastChannel(CHANNEL);
  channel.onmessage = ({ data }) => listener(data as Message);
  // Under jsdom this is Node's own channel, which would keep the process alive.
  (channel as { unref?(): void }).unref?.();
  return channel;
}
