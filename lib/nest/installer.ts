import {
  type ExecutionContext,
  Inject,
  Injectable,
  type OnModuleDestroy,
  RequestMethod,
  type Type,
} from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { EMPTY, lastValueFrom } from 'rxjs';
import { UploadEngine } from '../core/engine.js';
import type { Adapter, AppResponse, EarlyWork } from './adapters/adapter.js';
import { CurrentAdapter, findAdapter } from './adapters/index.js';
import { type AppHandler, handlersIn } from './app-handlers.js';
import { CacheBypass } from './cache-bypass.js';
import { isCompressPost, readCompressForm } from './compress/compress-form.js';
import { COMPRESS_CONTROLLER, type CompressHandlers } from './compress/compress.controller.js';
import { report } from './dext-upload.exception.js';
import { DextUploadInterceptor } from './upload/dext-upload.interceptor.js';
import { compressSettings } from './dext-upload.options.js';
import { untilHeaders } from './download/until-headers.js';
import { ModuleRouter } from './module-router.js';
import { FailureWatcher } from './upload/failure-watcher.js';
import { GetRoutes } from './tus/get-routes.js';
import { methodOf, patternsOf } from './tus/route-patterns.js';
import { TusRouter } from './tus/tus-router.js';
import { isPlainTusGet, TusGuard } from './tus/tus.guard.js';
import { UploadRoutes } from './upload/upload-routes.js';

const POSTS: unknown[] = [RequestMethod.POST, RequestMethod.ALL];

const appsWithModule = new WeakSet<ModulesContainer>();

/** Hooks the module into the app's HTTP adapter, ahead of the app's own middleware. */
@Injectable()
export class Installer implements OnModuleDestroy {
  readonly #handlers: AppHandler[];
  readonly #tusHandlers: AppHandler[];
  readonly #tusRouter = new TusRouter();

  constructor(
    @Inject(UploadEngine) private readonly engine: UploadEngine,
    @Inject(UploadRoutes) private readonly routes: UploadRoutes,
    @Inject(COMPRESS_CONTROLLER) private readonly compressController: Type<object> | null,
    @Inject(ModuleRouter) private readonly router: ModuleRouter,
    @Inject(CurrentAdapter) private readonly adapter: CurrentAdapter,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
  ) {
    reportSecondModule(modules);
    this.#handlers = handlersIn(modules);
    this.#tusHandlers = this.#handlers.filter(
      (each) => this.#routeOf(each)?.rules.tus && POSTS.includes(methodOf(each)),
    );
    const install = ({ httpAdapter } = host) =>
      httpAdapter && findAdapter(httpAdapter)?.install(httpAdapter, this.#earlyWork());
    // A testing module gets its adapter only after its providers are made.
    if (host.httpAdapter) install();
    else host.init$?.subscribe(() => install());
  }

  /** By now the app has set its prefix and its versioning. */
  async beforeRouting(): Promise<void> {
    // Throws for an adapter that we do not know, which stops the start-up.
    const adapter = this.adapter.get();
    this.router.beforeRouting();
    this.#surroundInterceptors(adapter);
    if (this.#tusHandlers.length > 0) this.#routeTus(adapter);
    await adapter.markRoutes?.(this.#earlyWork());
  }

  onModuleDestroy(): Promise<void> {
    return this.engine.sweeper.stop();
  }

  /** An app without global interceptors of its own needs nothing around them. */
  #surroundInterceptors(adapter: Adapter): void {
    const interceptors = this.config.getGlobalInterceptors();
    const uploads = interceptors.find((each) => each instanceof DextUploadInterceptor);
    const count = interceptors.length + this.config.getGlobalRequestInterceptors().length;
    if (uploads && count === 1) return;

    const findAnswer = (context: ExecutionContext) => {
      const res = context.switchToHttp().getResponse<AppResponse>();
      const sender = this.router.linkSenderOf(context);
      if (sender) return () => untilHeaders(adapter.exchangeOf(res), () => sender.sendLink(res));
      if (!uploads || !isPlainTusGet(context, this.routes, adapter)) return undefined;
      return () => lastValueFrom(uploads.intercept(context, { handle: () => EMPTY }));
    };
    const watcher =
      interceptors[0] === uploads ? undefined : new FailureWatcher(this.routes, adapter);
    interceptors.unshift(new CacheBypass(adapter, findAnswer, watcher));
  }

  #routeTus(adapter: Adapter): void {
    const { config, modules } = this;
    const getRoutes = new GetRoutes();
    getRoutes.install(
      this.host.httpAdapter,
      this.#tusHandlers.map((each) => each.handler),
    );
    config.getGlobalGuards().unshift(new TusGuard(this.routes, adapter, getRoutes));
    const patterns = (handlers: AppHandler[]) =>
      handlers.flatMap((each) => patternsOf(each, config, modules));
    this.#tusRouter.endpoints = patterns(this.#tusHandlers);
    this.#tusRouter.ownOptions = patterns(
      this.#handlers.filter((each) => methodOf(each) === RequestMethod.OPTIONS),
    );
  }

  #routeOf({ controller, handler }: AppHandler) {
    return this.routes.find(controller, handler);
  }

  #earlyWork(): EarlyWork {
    const { path } = compressSettings(this.engine.options);
    const compress = this.compressController?.prototype as CompressHandlers | undefined;
    return {
      uploadHandlers: this.#handlers.flatMap((each) => {
        const route = this.#routeOf(each);
        return route ? { handler: each.handler, seesRequest: route.seesRequest } : [];
      }),
      compress: compress && {
        handler: compress.post,
        isPost: (req) => isCompressPost(req, path),
        readForm: readCompressForm,
      },
      reroute: this.#tusHandlers.length > 0 ? this.#tusRouter.reroute : undefined,
    };
  }
}

function reportSecondModule(app: ModulesContainer): void {
  if (appsWithModule.has(app)) {
    const advice = 'Call it once, and give routes their own rules with @DextUpload.';
    report('DextUploadModule.forRoot is called twice in this app, so uploads will fail', advice);
  }
  appsWithModule.add(app);
}
