import { Controller, Get, Inject, Req, Res, type Type } from '@nestjs/common';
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

      get(@Req() req: object, @Res() res: AppResponse): Promise<void> {
        const adapter = this.adapter.get();
        const { params } = adapter.addressOf(req);
        const link = [params[WILDCARD] ?? params['*']].flat().join('/');
        return untilHeaders(adapter.exchangeOf(res), () => this.downloads.sendLink(res, link));
      }
    }
    return DextLinkController;
  },

  routesFor(options) {
    const settings = linkSettings(options);
    // A wildcard, because Fastify and NodeAdapter limit the length of a parameter.
    return (
      settings && {
        get: [Get(`${settings.path}/*${WILDCARD}`), ...(settings.decorators?.get ?? [])],
      }
    );
  },
};

/** Fastify takes no name for a wildcard, and Express warns of one that has none. */
export function unnameWildcard(controller: Type<object>): void {
  const { get } = controller.prototype as { get: object };
  const path = Reflect.getMetadata(PATH, get) as string;
  Reflect.defineMetadata(PATH, path.replace(`*${WILDCARD}`, '*'), get);
}
