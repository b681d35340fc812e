import { Controller, Post, UnprocessableEntityException } from '@nestjs/common';
import { DextUpload, UploadedDextFiles } from '../../lib/index.js';
import { createApp, saveAll } from './app.js';
import { stageAll } from './board.js';

// An app whose hooks have the same code however strict they are. See node.ts.
const { strictRoutes, ...options } = JSON.parse(process.argv[2]);

function check(isStrict) {
  if (isStrict) throw new UnprocessableEntityException('It is infected.');
}
const closure = (isStrict) => () => check(isStrict);
class Scanner {
  constructor(private readonly isStrict) {}
  scan() {
    check(this.isStrict);
  }
}
class Hooks {
  afterUpload() {
    check(strictRoutes.includes('provider'));
  }
}
const scanner = new Scanner(strictRoutes.includes('bound'));
const RULES = {
  first: { afterUpload: closure(strictRoutes.includes('first')) },
  second: { afterUpload: closure(strictRoutes.includes('second')) },
  bound: { afterUpload: scanner.scan.bind(scanner) },
  provider: { hooks: Hooks },
};

// Each route stages a file that it is sent, and saves a ticket's.
const controllers = Object.entries(RULES).map(([path, rules]) => {
  @Controller(path)
  class Route {
    @Post()
    @DextUpload({ ...rules, fileFields: { upload: {}, attachments: { tickets: true } } })
    take(@UploadedDextFiles() files) {
      return files[0].fieldName === 'upload' ? stageAll(files) : saveAll(files);
    }
  }
  return Route;
});

const app = await createApp(options, { controllers, providers: [Hooks] });
process.on('disconnect', () => process.exit());
process.send({ origin: app.origin });
