import { type ExecutionContext, Inject, Injectable, type Type } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost } from '@nestjs/core';
import { COMPRESS_ROUTES } from './compress/compress.controller.js';
import { CompressService } from './compress/compress.service.js';
import { linkSettings, OPTIONS, type Options } from './dext-upload.options.js';
import { DownloadService } from './download/download.service.js';
import { fileLinkBase } from './download/link-url.js';
import { LINK_ROUTES, unnameWildcard } from './download/link.controller.js';
import { versionRoutes } from './module-routes.js';

/** Fits the module's own routes to the app's adapter, prefix and versioning. */
@Injectable()
export class ModuleRouter {
  constructor(
    @Inject(OPTIONS) private readonly options: Options,
    @Inject(COMPRESS_ROUTES.token) private readonly compress: Type<object> | null,
    @Inject(LINK_ROUTES.token) private readonly links: Type<object> | null,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
    @Inject(DownloadService) private readonly downloads: DownloadService,
    @Inject(CompressService) private readonly zips: CompressService,
  ) {}

  beforeRouting(): void {
    for (const controller of [this.compress, this.links])
      if (controller) versionRoutes(controller, this.config.getVersioning());
    if (!this.links) return;
    if (this.host.httpAdapter.getType() === 'fastify') unnameWildcard(this.links);
    // Throws for a prefix that no link can have, which stops the start-up.
    fileLinkBase(this.config, linkSettings(this.options)!);
  }

  /** The service that sends the link, if the request follows one at the module's own routes. */
  linkSenderOf(context: ExecutionContext): DownloadService | CompressService | undefined {
    const controller = context.getClass();
    if (controller === this.links) return this.downloads;
    if (controller !== this.compress) return undefined;
    const { method } = context.switchToHttp().getRequest<{ method: string }>();
    return method === 'POST' ? undefined : this.zips;
  }
}
