// What every part of the page uses. Users' text only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Rebuilds a list only when its content changed, and keeps the keyboard's place in it.
export function fill(container, items, build) {
  const content = JSON.stringify(items);
  if (container.content === content) return;
  container.content = content;
  const focused = container.contains(document.activeElement) && document.activeElement.id;
  container.replaceChildren(...items.map(build));
  if (focused) byId(focused)?.focus();
}

export const count = (value) => value.toLocaleString("en-US");

export function number(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) return value.toExponential(Math.min(digits, 4) - 1);
  return value.toLocaleString("en-US", { maximumSignificantDigits: digits });
}

export function report(error) {
  byId("error").textContent = error?.message ?? "";
  if (error) byId("error").scrollIntoView({ block: "nearest" });
}

export async function request(path, { headers = {}, ...options } = {}) {
  const key = sessionStorage.getItem("key");
  if (key) headers = { ...headers, Authorization: `Bearer ${key}` };
  const response = await fetch(`v1/${path}`, { ...options, headers });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: `HTTP ${response.status}` }));
  throw Object.assign(new Error(problem.detail), { status: response.status });
}

export const json = async (path, options) => (await request(path, options)).json();
export const modelPath = (name) => `models/${encodeURIComponent(name)}`;
export const modelLink = (name) => `#/models/${encodeURIComponent(name)}`;
export const send = (path, method, document) => json(path, { method, body: JSON.stringify(document) });

export async function save(response, name) {
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

// A form's button is off while its work runs, so that a second click cannot do it twice.
export function onSubmit(form, work) {
  byId(form).onsubmit = async (event) => {
    event.preventDefault();
    report(null);
    const button = [...byId(form).querySelectorAll("button")].at(-1);
    button.disabled = true;
    await work().catch(report);
    button.disabled = false;
    changed();
  };
}

export const changed = () => dispatchEvent(new Event("changed"));
