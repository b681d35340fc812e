import { Dashboard, Tus, Uppy } from './uppy/uppy.min.mjs';

new Uppy()
  .use(Dashboard, { target: '#dashboard', inline: true, width: '100%', theme: 'auto' })
  .use(Tus, { endpoint: new URL('upload', location.href).href });
