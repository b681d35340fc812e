import { uploadWithUppy } from './client/index.js';
import { Dashboard, Tus, Uppy } from './uppy/uppy.min.mjs';

const uploader = new URLSearchParams(location.search).get('by') === 'client' ? 'client' : 'tus';
document.querySelector(`#by-${uploader}`).ariaCurrent = 'true';

const uppy = new Uppy().use(Dashboard, {
  target: '#dashboard',
  inline: true,
  width: '100%',
  theme: 'auto',
});
if (uploader === 'client') uploadWithUppy(uppy, { url: 'upload', direct: true });
else uppy.use(Tus, { endpoint: new URL('upload', location.href).href });
