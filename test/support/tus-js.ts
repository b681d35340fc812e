import { Upload } from 'tus-js-client';

/** Uploads with tus-js-client. `done` gives the last reply, and `requests` lists those that were answered. */
export function startTusJs(endpoint, source, settings: any = {}) {
  const requests = [];
  let upload;
  const done = new Promise<any>((resolve, reject) => {
    upload = new Upload(source, {
      endpoint,
      metadata: { filename: '큰 파일.bin' },
      retryDelays: [0, 50, 200],
      ...settings,
      onAfterResponse(req, res) {
        const offset = req.getHeader('Upload-Offset');
        requests.push([req.getMethod(), offset, res.getStatus()].filter(Boolean).join(' '));
        return settings.onAfterResponse?.(req, res);
      },
      onSuccess: ({ lastResponse }) => resolve(lastResponse),
      onError: settings.onError ?? reject,
    });
    upload.start();
  });
  return { upload, done, requests };
}
