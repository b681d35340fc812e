/* eslint-disable no-control-regex -- these match bytes */
import { isScript } from '../scripts.js';
import { all, anywhere, binary, format, member, not, type Format, type Mark } from './format.js';

export const ZIP = /^PK(\x03\x04|\x05\x06|\x07\x08|00PK)/;
export const COMPOUND_FILE = /^\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1/;

const WORD = 'docx dotx docm dotm';
const EXCEL = 'xlsx xltx xlsm xltm xlam xlsb';
const POWERPOINT = 'pptx potx ppsx pptm potm ppsm ppam';
const VISIO = 'vsdx vsdm vstx vssx';
const OFFICE = `${WORD} ${EXCEL} ${POWERPOINT} ${VISIO}`;
const OPEN_DOCUMENT = 'odt ott ods ots odp otp odg otg odf odb';
const ANY_ZIP = 'zip zipx jar war apk aab ipa xpi epub egg cell show xlsb vsdx';
const ANY_COMPOUND = `${OFFICE} doc xls xlt ppt pps hwp hwt hwpx cell show msg msi vsd pub`;
const MACROS = member(/(^|\/)vbaProject\.bin$/i);
// Office's main part: at its usual path, or wherever it is by its declared type.
const DOCUMENT = member(
  /^word\/document.*\.xml$|^application\/[\w.-]{0,40}(wordprocessingml|ms-word)\..*\.main/i,
);
const WORKBOOK = member(
  /^xl\/workbook|^application\/[\w.-]{0,40}(spreadsheetml|ms-excel)\..*\.main/i,
);
const SLIDES = member(
  /^ppt\/presentation|^application\/[\w.-]{0,40}(presentationml|ms-powerpoint)\..*\.main/i,
);

/** Whatever a zip holds, it is a zip too if it is named so. */
const zip = (extensions: string, mark: Mark, alsoNamed = '') =>
  format(`${extensions} zip`, all(ZIP, mark), `${alsoNamed} ${ANY_ZIP}`);

const openDocument = (extensions: string, kind: string) =>
  zip(extensions, new RegExp(`^[^]{30}mimetype[^]{0,64}opendocument\\.${kind}`));

/** The names in a compound file match in any letter case. */
const compound = (extensions: string, stream: RegExp) =>
  format(extensions, all(COMPOUND_FILE, member(new RegExp(stream, 'i'))), ANY_COMPOUND);

export const ZIP_FORMATS: Format[] = [
  zip(
    'docm dotm',
    all(member(/^word\/.*\.xml$|^application\/vnd\.ms-word\..*\.main/i), MACROS),
    `${WORD} doc`,
  ),
  zip(WORD, DOCUMENT, 'doc'),
  zip(
    'xlsb',
    member(/^xl\/workbook\.bin$|^application\/vnd\.ms-excel\.sheet\.binary\..*\.main/i),
    `${EXCEL} xls xlt`,
  ),
  zip('xlsm xltm xlam', all(WORKBOOK, MACROS), `${EXCEL} xls xlt`),
  zip(EXCEL, WORKBOOK, 'xls xlt'),
  zip('pptm potm ppsm ppam', all(SLIDES, MACROS), `${POWERPOINT} ppt pps`),
  zip(POWERPOINT, SLIDES, 'ppt pps'),
  zip(VISIO, member(/^visio\/document\.xml$/i)),
  zip('xps oxps dwfx', member(/\.fdseq$/i)),
  zip('hwpx', member(/^Contents\/content\.hpf$/), 'hwp hwt'),
  zip('hwpx', /^[^]{30}mimetype[^]{0,64}application\/hwp\+zip/, 'hwp hwt'),
  openDocument('odt ott', 'text'),
  openDocument('ods ots', 'spreadsheet'),
  openDocument('odp otp', 'presentation'),
  openDocument('odg otg', 'graphics'),
  zip(`zip ${OPEN_DOCUMENT}`, member(/^META-INF\/manifest\.xml$/)),
  zip('epub', member(/^META-INF\/container\.xml$/), 'hwpx'),
  zip(
    'zip pages numbers key',
    member(/(^|\/)(Index\/.*\.iwa|Index\.zip|index\.(xml|apxl)(\.gz)?)$/),
  ),
  zip('3mf', member(/^3D\/.*\.model$/i)),
  zip('apk', member(/^AndroidManifest\.xml$/)),
  zip('jar war', member(/^META-INF\/MANIFEST\.MF$/)),
  format(
    'zip zipx war aab ipa xpi cbz kmz cell show',
    ZIP,
    `${ANY_ZIP} ${OFFICE} ${OPEN_DOCUMENT} hwpx xps oxps dwfx pages numbers key 3mf cbr wmz`,
  ),
];

/** Windows Installer packs the names of its streams into this range of characters. */
export const INSTALLER = format('msi msp', all(COMPOUND_FILE, member(/^[\u3800-\u4840]{3}/)));

export const COMPOUND_FORMATS: Format[] = [
  INSTALLER,
  // Under a password only the name tells which kind of Office file it is. An old-style document
  // may stand beside the package, to tell old programs that they cannot open it.
  compound(`cfb ${OFFICE}`, /^EncryptedPackage$/),
  compound('doc dot', /^WordDocument$/),
  compound('xls xlt xla', /^(Work)?book$/),
  compound('ppt pps pot', /^PowerPoint Document$/),
  compound('hwp hwt', /^(\x05HwpSummaryInformation|DocInfo)$/),
  compound('msg oft', /^__(substg|properties_version)1\.0/),
  compound('vsd vss vst', /^VisioDocument$/),
  compound('pub', /^Quill$/),
  format(
    'cfb msi msp mpp wps cell show dgn rvt rfa ipt iam idw sldprt sldasm slddrw',
    COMPOUND_FILE,
    `${ANY_COMPOUND} xla oft vss vst wpd`,
  ),
];

// Their pages may show PHP, but then it is in a string, which is in parentheses.
const BARE_PHP = anywhere(/^[^(\r\n]*<\?php/im);
const SCRIPT_BEFORE_OBJECTS: Mark = {
  test: (head, { isPartial }) =>
    isPartial ? undefined : isScript(head.split(/\d\s+obj\b/, 1)[0] ?? ''),
};
const pdf = (header: Mark) =>
  format('pdf ai', all(header, not(BARE_PHP), not(SCRIPT_BEFORE_OBJECTS)));

export const DOCUMENT_FORMATS: Format[] = [
  pdf(/^(\xEF\xBB\xBF)?[\s\0]{0,1024}%PDF-\d/),
  format('ps eps ai', all(/^(\x04?%!(?! ?T[eE]X)|\xC5\xD0\xD3\xC6)/, not(BARE_PHP))),
  format('hwp hwt', /^HWP Document File/),
  // Word 1 and 2, Word for DOS, and Word for the Macintosh.
  format('doc', binary(/^([\x9B\xDB]\xA5|\x31\xBE\0\0|\xFE[\x32\x34\x37]\0)/)),
  format('wpd', /^\xFFWPC/, 'doc'),
  // Excel 2 to 5 without a compound file: a short first record.
  format('xls xlt xla', /^\x09[\0\x02\x04\x08][\x04-\x08\x10\x14]\0/),
  format('one', /^\xE4\x52\x5C\x7B\x8C\xD8\xA7\x4D/),
  format('mdb', /^\0\x01\0\0Standard Jet DB/, 'accdb'),
  format('accdb', /^\0\x01\0\0Standard ACE DB/, 'mdb'),
  format('pst ost', binary(/^!BDN/)),
  format('indd', /^\x06\x06\xED\xF5\xD8\x1D\x46\xE5/),
  format('sqlite sqlite3', /^SQLite format 3\0/),

  format('mobi azw azw3', binary(/^[^]{60}(BOOKMOBI|TEXtREAd)/)),
  format('djvu djv', /^AT&TFORM[^]{4}DJV[UMI]/),
  format('chm', /^ITSF[\x02\x03]\0/),
  format('lit', /^ITOLITLS\x01/),

  format('dwg dwt', binary(/^(AC10\d\d|AC[12]\.\d|MC0\.0)/)),
  format('dxf', /^AutoCAD Binary DXF\r\n\x1A/),
  format('dwf', binary(/^\(DWF V\d\d\.\d\d\)/)),
  format('dgn', /^[\x08\xC8]\x09\xFE\x02/),
  format('catpart catproduct catdrawing', /^V5_CFV2\0/),
  format('skp', /^\xFF\xFE\xFF\x0ES\0k\0e\0t\0c\0h\0U\0p\0/),
  format('3dm', binary(/^3D Geometry File Format /)),
  format('fbx', /^Kaydara FBX Binary {2}\0/),
  format('glb', /^glTF[\x01\x02]\0/),
  format('blend', binary(/^BLENDER[-_\d]/)),
];

/** Readers accept a little junk before the header, and some generators write it. */
export const LATE_PDF = pdf(
  all(/^[^]{1,1024}%PDF-/, anywhere(/^[^]{1,1024}%PDF-\d\.\d[ \t]*[\r\n%][^]{0,1024}\d\s+obj\b/)),
);
