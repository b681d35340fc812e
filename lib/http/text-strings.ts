import type { Response } from 'express';
import { PLAIN_TEXT } from '../http/replies.js';

/** Express sends a string as HTML, which would let a file name in a reply run as script. */
export function sendStringsAsText(res: Response): void {
  const send = res.send.bind(res);
  const render = res.render.bind(res) as (...args: unknown[]) => void;
  const defaultType = (type: string) => {
    if (!res.hasHeader('Content-Type')) res.setHeader('Content-Type', type);
  };
  res.send = (body?: unknown) => {
    if (typeof (body ?? '') === 'string') defaultType(PLAIN_TEXT);
    return send(body);
  };
  res.render = (...args: unknown[]) => {
    defaultType('text/html; charset=utf-8');
    render(...args);
  };
}
