import { Controller, Get, Header, Inject, Res, type Type } from '@nestjs/common';
import { LINK_POLICY } from '../../download/download-headers.js';
import type { AppResponse } from '../adapters/adapter.js';
import { CurrentAdapter } from '../adapters/index.js';
import { linkSettings } from '../dext-upload.options.js';
import { PATH } from '../metadata-keys.js';
import type { ModuleRoutes } from '../module-routes.js';
import { DownloadService } from './download.service.js';
import { WILDCARD } from './link-url.js';
import { untilHeaders } from './until-headers.js';

export const LINK_ROUTES: ModuleRoutes = {
  token: Symbol('DextLinkController'),

  createController() {
    @Controller()
    class DextLinkController {
      constructor(
        @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
        @Inject(DownloadService) private readonly downloads: DownloadService,
      ) {}

      get(@Res() res: AppResponse): Promise<void> {
        return untilHeaders(this.adapter.get().exchangeOf(res), () => this.downloads.sendLink(res));
      }
    }
    return DextLinkController;
  },

  routesFor(options) {
    const settings = linkSettings(options);
    if (!settings) return undefined;
    // The route is a wildcard, because Fastify and NodeAdapter limit the length of a parameter.
    const route = Get(`${settings.path}/*${WILDCARD}`);
    // The last decorator is applied first, so a @Header of the app's wins over ours.
    return { get: [route, ...(settings.decorators?.get ?? []), Header(...LINK_POLICY)] };
  },
};

/** Fastify takes no name for a wildcard, and Express warns of one that has none. */
export function unnameWildcard(controller: Type<object>): void {
  const { get } = controller.prototype as { get: object };
  const path = Reflect.getMetadata(PATH, get) as string;
  Reflect.defineMetadata(PATH, path.replace(`*${WILDCARD}`, '*'), get);
}
