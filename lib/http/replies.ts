export const PLAIN_TEXT = 'text/plain; charset=utf-8';

export interface Reply {
  status: number;
  headers: Record<string, string>;
  body: Buffer;
}

export function textReply(text: string, status = 200): Reply {
  return { status, headers: { 'content-type': PLAIN_TEXT }, body: Buffer.from(text) };
}
