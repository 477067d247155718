// Calls the service. The key lasts as long as the browser tab.

const key = () => sessionStorage.getItem("topdot-key");

export const useKey = (text) => sessionStorage.setItem("topdot-key", text.trim());

export const modelPath = (model, route) => `v1/models/${encodeURIComponent(model.name)}${route ? `/${route}` : ""}`;

export async function request(path, { method, body } = {}) {
  const headers = { ...(key() && { Authorization: `Bearer ${key()}` }), ...(body && { "Content-Type": "application/json" }) };
  const response = await fetch(path, { method: method ?? (body ? "POST" : "GET"), headers, body: JSON.stringify(body) });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw Object.assign(new Error(problem.detail), { status: response.status });
}

export const call = async (path, options) => (await request(path, options)).json();

// The command names a variable in place of the key, so that it is safe to paste anywhere.
export function asCurl(path, body) {
  const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const header = key() ? ' -H "Authorization: Bearer $TOPDOT_KEY"' : "";
  return `curl ${quote(new URL(path, location.href).href)}${header} -d ${quote(JSON.stringify(body))}`;
}
