export const authorization = () => ({ Authorization: `Bearer ${sessionStorage.token}` });

/** Gives the reply's JSON, or throws the server's message. */
export async function api(method, url, body) {
  const response = await fetch(url, {
    method,
    headers: { ...authorization(), ...(body && { 'Content-Type': 'application/json' }) },
    body: JSON.stringify(body),
  });
  if (response.status === 401) document.dispatchEvent(new Event('logged-out'));
  if (!response.ok) throw new Error([(await response.json()).message].flat().join('\n'));
  return response.headers.has('Content-Type') ? response.json() : undefined;
}
