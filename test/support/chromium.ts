import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';

export const CHROMIUM_ARGS = ['--disable-gpu', '--disable-quic'];

export const chromiumPath = () =>
  process.env.CHROMIUM ?? execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();

export const launchChromium = () =>
  chromium.launch({
    executablePath: chromiumPath(),
    args: CHROMIUM_ARGS,
    env: { ...process.env, LC_ALL: 'C.UTF-8' },
  });
