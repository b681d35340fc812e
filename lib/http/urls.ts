/** The path of a request's target, which a client may have sent as a full URL. */
export const pathOf = (url: string) => url.replace(/^https?:\/\/[^/?]*|\?.*/gis, '');

export const queryOf = (url: string) => new URLSearchParams(/\?(.*)/s.exec(url)?.[1]);
