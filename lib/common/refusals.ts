import { extensionOf } from './file-names.js';
import { describeSize, roundSize } from './sizes.js';
import { type DextErrorCode, type RefusalDetails, UploadError } from './upload-error.js';

/** Gives a media type as a visitor would call it. */
type TypeNamer = (type: string) => string;
type Wording = (details: RefusalDetails, nameOf: TypeNamer) => string;

const ORDINALS = ['첫', '두', '세', '네', '다섯', '여섯', '일곱', '여덟', '아홉', '열'];
const TRY_AGAIN = '잠시 후 다시 시도해 주세요.';

// A Korean particle depends on the sound before it, so none follows a name or a size here.
const theFile = (name?: string) => (name ? `"${name}" 파일` : '파일');
const atMost = (bytes?: number) => (bytes === undefined ? '' : ` (최대 ${roundSize(bytes)})`);
const listing = (label: string, items: readonly string[] = []) =>
  items.length > 0 ? ` ${label}: ${items.join(', ')}.` : '';
const aside = (label: string, items: readonly string[] = []) =>
  items.length > 0 ? ` (${label}: ${[...new Set(items)].join(', ')})` : '';
const knownType = (type?: string) => (type && type !== 'application/octet-stream' ? [type] : []);
const theTicket = ({ field, index = 0 }: RefusalDetails) =>
  `Ticket ${index + 1} (${field}[${index}])`;
const theAttachment = ({ index = 0 }: RefusalDetails) =>
  `${ORDINALS[index]?.concat(' ') ?? index + 1}번째 첨부 파일`;

/** Whether a refusal needs to say why `image/*` did not cover the file. */
const isUnlistedSvg = ({ fileName = '', detectedType, allowed = [] }: RefusalDetails) =>
  (detectedType === 'image/svg+xml' || /\.svgz?$/i.test(fileName)) &&
  allowed.some((type) => type.endsWith('/*')) &&
  !allowed.some((type) => type.toLowerCase() === 'image/svg+xml');

/** The refusals whose details say all that there is to say. */
const REFUSALS = {
  FILE_TOO_LARGE: {
    en: ({ fileName, limit = 0 }) =>
      `${fileName === undefined ? 'The file' : `"${fileName}"`} is larger than the limit of ${describeSize(limit)}.`,
    ko: ({ fileName, limit }) => `${theFile(fileName)}의 용량이 너무 큽니다.${atMost(limit)}`,
  },
  REQUEST_TOO_LARGE: {
    en: ({ fileName, limit = 0 }) =>
      `The request is larger than the limit of ${describeSize(limit)}${fileName ? `, at "${fileName}"` : ''}.`,
    ko: ({ limit }) => `한 번에 업로드할 수 있는 용량을 초과했습니다.${atMost(limit)}`,
  },
  TOO_MANY_FILES: {
    en: ({ fileName, limit }) =>
      `${fileName === undefined ? 'A file' : `"${fileName}"`} is over the limit of ${limit} files in one request.`,
    ko: ({ limit }) =>
      limit
        ? `파일은 한 번에 최대 ${limit.toLocaleString('en')}개까지 업로드할 수 있습니다.`
        : '파일을 업로드할 수 없습니다.',
  },
  QUOTA_EXCEEDED: {
    en: ({ fileName, room = 0 }) =>
      `${fileName === undefined ? 'The file' : `"${fileName}"`} does not fit in your quota, which has room for ${describeSize(room)}.`,
    ko: ({ fileName, room = 0 }) =>
      `저장 공간이 부족하여 ${theFile(fileName)}을 업로드할 수 없습니다. (남은 용량: ${roundSize(room)})`,
  },
  TOO_MANY_UPLOADS: {
    en: ({ limit }) =>
      `You are at the limit of ${limit} unfinished uploads. Finish or cancel one, and try again.`,
    ko: ({ limit = 0 }) =>
      `완료되지 않은 업로드가 너무 많습니다. 진행 중인 업로드를 완료하거나 취소한 후 다시 시도해 주세요. (최대 ${limit.toLocaleString('en')}개)`,
  },
  EXTENSION_REFUSED: {
    en: ({ fileName = '', allowed }) => {
      const extension = extensionOf(fileName);
      const kind = extension ? `.${extension} files` : 'files without an extension';
      return `"${fileName}": ${kind} are not allowed.${listing('Allowed', allowed)}`;
    },
    ko: ({ fileName = '', allowed }) => {
      const reason = extensionOf(fileName) ? '허용되지 않는 확장자이므로' : '확장자가 없어';
      return `${theFile(fileName)}은 ${reason} 업로드할 수 없습니다.${aside('허용 확장자', allowed)}`;
    },
  },
  SIGNATURE_REFUSED: {
    en: ({ fileName = '', detectedType }) =>
      detectedType
        ? `"${fileName}" is refused: its content is not that of a .${extensionOf(fileName)} file. Found: ${detectedType}.`
        : `"${fileName}" is refused: it has no known signature to check.`,
    ko: ({ fileName, detectedType }, nameOf) =>
      detectedType
        ? `${theFile(fileName)}은 실제 형식이 확장자와 달라 업로드할 수 없습니다.${aside('실제 형식', knownType(detectedType).map(nameOf))}`
        : `${theFile(fileName)}은 형식을 확인할 수 없어 업로드할 수 없습니다.`,
  },
  TYPE_REFUSED: {
    en: (details) =>
      `"${details.fileName}" is refused: its content is not of an allowed type. Found: ${details.detectedType}.${listing('Allowed', details.allowed)}` +
      (isUnlistedSvg(details)
        ? ' SVG can hold script, so a file with its content or its extension passes only if image/svg+xml itself is listed.'
        : ''),
    ko: (details, nameOf) => {
      const [found] = knownType(details.detectedType).map(nameOf);
      const reason = found ? `${found} 형식이므로` : '형식을 확인할 수 없어';
      const svg = isUnlistedSvg(details) ? ' SVG 파일은 보안상 허용되지 않습니다.' : '';
      return `${theFile(details.fileName)}은 ${reason} 업로드할 수 없습니다.${svg}${aside('허용 형식', details.allowed?.map(nameOf))}`;
    },
  },
  FIELD_UNEXPECTED: {
    en: ({ field = '', allowed }) =>
      `The field "${field}" takes no files.${listing('Fields that do', allowed)}`,
    ko: () => '파일을 첨부할 수 없는 항목입니다.',
  },
  FILE_REQUIRED: {
    en: ({ field }) => `The field "${field}" needs a file.`,
    ko: () => '파일을 첨부해 주세요.',
  },
  TICKET_UNKNOWN: {
    en: (details) => `${theTicket(details)} is unknown, has expired or has been used.`,
    ko: (details) =>
      `${theAttachment(details)}은 보관 기간이 지났거나 이미 사용되었습니다. 파일을 다시 업로드해 주세요.`,
  },
  TICKET_REPEATED: {
    en: (details) => `${theTicket(details)} is listed twice.`,
    ko: (details) => `${theAttachment(details)}이 중복으로 첨부되었습니다.`,
  },
  TICKET_IN_USE: {
    en: (details) => `${theTicket(details)} is being used by another request.`,
    ko: (details) => `${theAttachment(details)}은 이미 처리 중입니다. 잠시 기다려 주세요.`,
  },
  FILE_NOT_FOUND: {
    en: ({ fileName }) => (fileName ? `File not found: ${fileName}` : 'File not found.'),
    ko: ({ fileName }) => `${theFile(fileName)}을 찾을 수 없습니다.`,
  },
  TOO_MANY_ENTRIES: {
    en: ({ limit }) => `A zip can hold at most ${limit} entries.`,
    ko: ({ limit = 0 }) =>
      `한 번에 압축할 수 있는 파일 수를 초과했습니다. (최대 ${limit.toLocaleString('en')}개)`,
  },
} satisfies { [Code in DextErrorCode]?: { en: (details: RefusalDetails) => string; ko: Wording } };

const UNREADABLE = () =>
  '업로드 요청이 올바르지 않습니다. 페이지를 새로고침한 후 다시 시도해 주세요.';
const DAMAGED = () => '업로드 중 파일이 손상되었습니다. 다시 시도해 주세요.';
const LOST = () => '진행 중이던 업로드를 찾을 수 없습니다. 처음부터 다시 업로드해 주세요.';

/**
 * Errors whose English names a technical cause, and is written where that is known. A visitor
 * needs only what to do. Faults of the app, or of a tus client's program, stay in English.
 */
const KOREAN_ONLY: { [Code in DextErrorCode]?: Wording } = {
  FORM_MALFORMED: UNREADABLE,
  ACTION_INVALID: UNREADABLE,
  BLOCK_INVALID: UNREADABLE,
  ENCODING_UNSUPPORTED: UNREADABLE,
  BODY_UNSUPPORTED: UNREADABLE,
  REQUEST_ABORTED: () => '업로드 중 연결이 끊어졌습니다. 다시 시도해 주세요.',
  CHARSET_MISMATCH: () => '파일 이름이나 입력한 내용에 읽을 수 없는 문자가 있습니다.',
  CHECKSUM_MISMATCH: DAMAGED,
  DIGEST_MISMATCH: DAMAGED,
  FIELD_LIMIT: () => '입력한 내용이 너무 길거나 항목이 너무 많습니다.',
  UPLOAD_UNKNOWN: LOST,
  UPLOAD_NOT_FOUND: LOST,
  UPLOAD_INTERRUPTED: () => `업로드가 잠시 중단되었습니다. ${TRY_AGAIN}`,
  UPLOAD_SUPERSEDED: () => '같은 파일의 업로드가 새로 시작되어 이전 업로드를 중단했습니다.',
  TARGET_INVALID: () => '폴더 경로가 너무 길거나 올바르지 않아 파일을 저장할 수 없습니다.',
  TARGET_CONFLICT: () => '같은 이름의 파일 또는 폴더가 있어 저장할 수 없습니다.',
  PRECONDITION_FAILED: () => '파일이 변경되었습니다. 처음부터 다시 다운로드해 주세요.',
  RANGE_UNSATISFIABLE: () =>
    '요청한 범위가 파일 크기를 벗어났습니다. 처음부터 다시 다운로드해 주세요.',
  VINDEXES_INVALID: () => '다운로드할 파일 목록이 올바르지 않습니다. 파일을 다시 선택해 주세요.',
  LINK_NOT_FOUND: () => '만료되었거나 유효하지 않은 링크입니다. 다운로드를 다시 요청해 주세요.',
  TOO_MANY_ZIPS: () => `압축 다운로드 요청이 많습니다. ${TRY_AGAIN}`,
  STORAGE_FULL: () => '서버의 저장 공간이 부족하여 파일을 저장할 수 없습니다.',
  STORAGE_UNAVAILABLE: () => `현재 파일 저장소에 연결할 수 없습니다. ${TRY_AGAIN}`,
  STORAGE_FAILED: () => `파일을 처리하는 중에 서버 오류가 발생했습니다. ${TRY_AGAIN}`,
};

export function refusal(code: keyof typeof REFUSALS, details: RefusalDetails): UploadError {
  return new UploadError(code, REFUSALS[code].en(details), undefined, details);
}

export function koreanMessage(
  { code, details }: UploadError,
  nameOf: TypeNamer,
): string | undefined {
  const wording = code in REFUSALS ? REFUSALS[code as keyof typeof REFUSALS].ko : KOREAN_ONLY[code];
  return wording?.(details, nameOf);
}

export const withFieldName = {
  en: (field: string, message: string) => `Field "${field}": ${message}`,
  // A name in Hangul was written for visitors. Any other is the programmer's.
  ko: (field: string, message: string) =>
    /\p{Script=Hangul}/u.test(field) ? `"${field}" 항목: ${message}` : message,
};
