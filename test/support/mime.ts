const join = (...pieces) => Buffer.concat(pieces.map((piece) => Buffer.from(piece)));

/** A multipart body of `[headers, content]` pairs. */
export const multipart = (boundary, parts) =>
  join(
    ...parts.map(([headers, content]) =>
      join(`--${boundary}\r\n`, headers && `${headers}\r\n`, '\r\n', content, '\r\n'),
    ),
    `--${boundary}--\r\n`,
  );

export const toBase64 = (bytes) =>
  Buffer.from(bytes).toString('base64').replace(/.{76}/g, '$&\r\n');

export const toQuotedPrintable = (bytes) =>
  Buffer.from(bytes)
    .toString('latin1')
    .replace(/[^ -<>-~]| $/g, (byte) => `=${Buffer.from(byte, 'latin1').toString('hex')}`)
    .replace(/(=..|[^=]){24}/g, '$&=\r\n');
