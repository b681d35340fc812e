import fs from 'node:fs';
import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Post } from '@nestjs/common';
import { GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { DextUpload, UploadedDextFiles } from '../../lib/index.js';
import { startApp } from '../support/app.js';
import { fail, postJson } from '../support/board.js';
import { cleanUp } from '../support/files.js';
import { codeOfGuide } from '../support/guide-code.js';
import { file, form, post } from '../support/http.js';

const load = codeOfGuide('graphql');
const { StagingController } = await load('staging.controller');
const { AvatarResolver, Avatars } = await load('avatar.resolver');
const page = await load('avatar.page');

const PNG = fs.readFileSync('test/fixtures/real/image.png');
const KIM = { 'x-user': 'kim' };

afterEach(cleanUp);

@Resolver()
class OtherResolver {
  @Query(() => String)
  @DextUpload({ fileFields: { file: { required: true } } })
  hello() {
    return 'hello';
  }

  @Query(() => String)
  mistaken(@UploadedDextFiles() files) {
    return String(files.length);
  }
}

// A tus route adds a global guard, which resolvers pass too.
@Controller()
class TusController {
  @Post('tus')
  @DextUpload({ tus: true })
  take() {}
}

async function start(options = {}) {
  const rows = new Map();
  const avatars = { keyOf: async (id) => rows.get(id), set: async (id, key) => rows.set(id, key) };
  const app = await startApp(options, {
    imports: [GraphQLModule.forRoot({ driver: ApolloDriver, autoSchemaFile: true })],
    controllers: [StagingController, TusController],
    providers: [AvatarResolver, OtherResolver, { provide: Avatars, useValue: avatars }],
    configure: (nest) =>
      nest.use((req, _res, next) => ((req.user = { id: req.headers['x-user'] }), next())),
  });
  const ask = async (query, headers = KIM) =>
    JSON.parse((await postJson(`${app.origin}/graphql`, { query }, headers)).text);
  return {
    ...app,
    rows,
    avatars,
    ask,
    stage: async (name, bytes) =>
      (await post(`${app.origin}/uploads`, form(file('file', name, bytes)), KIM)).text,
    use: (ticket, headers?) => ask(`mutation { setAvatar(ticket: "${ticket}") }`, headers),
  };
}

it("sets and replaces an avatar by the guide's page, and gives the hooks the request", async () => {
  const seen = [];
  const app = await start({
    beforeUpload: (_, req) => seen.push(`${req.user.id} ${req.originalUrl}`),
  });
  for (const name of ['a.png', '나.png']) {
    expect(await page.setAvatar(app.origin, KIM, new File([PNG], name))).toEqual({
      data: { setAvatar: `avatars/${name}` },
    });
  }
  expect([app.saved(), app.rows.get('kim')]).toEqual([['avatars/나.png'], 'avatars/나.png']);
  expect([app.read('avatars/나.png').equals(PNG), app.tempBytes()]).toEqual([true, []]);
  expect(seen.slice(0, 2)).toEqual(['kim /uploads', 'kim /graphql']);
});

it("keeps a ticket through a failure, and gives a refusal's code where the guide says", async () => {
  const app = await start();
  const [ticket, text] = [await app.stage('a.png', PNG), await app.stage('b.png', 'text')];
  const refusalOf = ({ errors }) => errors[0].extensions.originalError;
  expect(refusalOf(await app.use(text))).toMatchObject({ statusCode: 415, code: 'TYPE_REFUSED' });
  expect(refusalOf(await app.use(ticket, { 'x-user': 'lee' })).code).toBe('TICKET_UNKNOWN');

  const { set } = app.avatars;
  app.avatars.set = fail;
  expect((await app.use(ticket)).errors[0].message).toBe('The database is down.');
  expect(app.saved()).toEqual([]);
  app.avatars.set = set;
  expect(await app.use(ticket)).toEqual({ data: { setAvatar: 'avatars/a.png' } });
  const shown = /```json\s([^]*?)```/.exec(fs.readFileSync('docs/guides/graphql.md', 'utf8'))[1];
  expect((await app.use(ticket)).errors[0]).toMatchObject(JSON.parse(shown));
});

it('leaves other resolvers alone, and points @UploadedDextFiles to useTickets', async () => {
  const app = await start();
  expect(await app.ask('{ hello }')).toEqual({ data: { hello: 'hello' } });
  expect((await app.ask('{ mistaken }')).errors[0].message).toMatch(
    /^OtherResolver.mistaken is no HTTP handler.*UploadsService.useTickets/,
  );
});
