const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = String.raw`(?<time>\d\d:\d\d:\d\d)`;

// RFC 9110, 5.6.7. Date.parse would take "1" for a date, and the last form for local time.
const FORMS = [
  String.raw`[A-Z][a-z]{2}, (?<day>\d\d) ${MONTH} (?<year>\d{4}) ${TIME} GMT`,
  String.raw`[A-Z][a-z]+day, (?<day>\d\d)-${MONTH}-(?<year>\d\d) ${TIME} GMT`,
  String.raw`[A-Z][a-z]{2} ${MONTH} (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((form) => new RegExp(`^${form}$`));

type DateParts = Record<'day' | 'month' | 'year' | 'time', string>;

/** In milliseconds, or `undefined` for anything but one valid date. */
export function parseHttpDate(text = ''): number | undefined {
  const parts = FORMS.map((form) => form.exec(text)?.groups).find(Boolean) as DateParts | undefined;
  if (!parts) return undefined;
  const month = String(MONTHS.indexOf(parts.month) + 1).padStart(2, '0');
  const day = parts.day.replace(' ', '0');
  const date = new Date(`${fullYear(parts.year)}-${month}-${day}T${parts.time}Z`);
  // 31 February would roll over into March.
  return date.getUTCDate() === Number(day) ? date.getTime() : undefined;
}

/** Two digits mean the latest such year that is at most 50 years ahead. */
function fullYear(year: string): string {
  if (year.length === 4) return year;
  const latest = new Date().getUTCFullYear() + 50;
  return String(latest - ((latest - Number(year)) % 100));
}
