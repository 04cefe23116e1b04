import { startActions } from "./actions.js";
import { fetchModel, showModel } from "./model.js";
import { byId, count, element, fill, json, modelLink, modelPath, report } from "./shared.js";
import { startUploads } from "./upload.js";

const POLL_MILLISECONDS = 1000;
const LISTED = 50;

let shown = null;
let running = false;
let again = false;

async function wantedModel(models) {
  const name = location.hash === "" ? models[0]?.name : decodeURIComponent(location.hash.match(/^#\/models\/(.+)/)?.[1] ?? "");
  if (!name) return null;
  const listed = models.find((model) => model.name === name);
  return listed?.error ? listed : json(modelPath(name)).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
}

function curlLines() {
  const url = new URL("v1/models/first", location.href.split("#")[0]);
  const curl = sessionStorage.getItem("key") ? 'curl -H "Authorization: Bearer $ROWFIT_API_KEY"' : "curl";
  return [
    `${curl} -X PUT ${url} -d '{"target": "y", "stop": {"scaled_error": 0.05}}'`,
    `printf 'x,y\\n1,2.1\\n2,3.9\\n3,6.2\\n' | ${curl} ${url}/rows -H 'Content-Type: text/csv' --data-binary @-`,
    `${curl} ${url}/estimate`,
  ].join("\n");
}

function listItem({ name, rows, converged, error, current }) {
  const note = error ? "damaged" : `${count(rows)} rows${converged ? ", converged" : ""}`;
  const link = element("a", { id: `model-${name}`, href: modelLink(name) }, name, element("small", {}, note));
  link.setAttribute("aria-current", current);
  return element("li", {}, link);
}

async function draw() {
  const query = new URLSearchParams({ limit: LISTED, brief: true, search: byId("search").value.trim() });
  const { models, next } = await json(`models?${query}`);
  const wanted = await wantedModel(models);
  const details = wanted && !wanted.error ? await fetchModel(wanted) : null;
  byId("login").hidden = true;
  byId("page").hidden = false;
  const items = models.map(({ name, rows, converged, error }) => ({ name, rows, converged, error, current: name === wanted?.name }));
  fill(byId("models"), items, listItem);
  byId("search").hidden = models.length < 8 && !byId("search").value && document.activeElement !== byId("search");
  byId("unlisted").textContent = next ? `The first ${LISTED}. Search for the others.` : "";
  byId("start").hidden = Boolean(wanted);
  byId("model").hidden = !details;
  if (byId("curl").textContent !== curlLines()) byId("curl").textContent = curlLines();
  if (details) showModel(details);
  if (wanted?.error) report(new Error(wanted.error));
  if (details && location.hash && shown?.name !== wanted.name) byId("title").focus();
  shown = wanted;
  document.title = shown ? `${shown.name} · rowfit` : "rowfit";
}

function askForKey() {
  if (!byId("login").hidden && !sessionStorage.getItem("key")) return;
  byId("login-error").textContent = sessionStorage.getItem("key") ? "That key was not accepted." : "";
  sessionStorage.removeItem("key");
  byId("page").hidden = true;
  byId("login").hidden = false;
  byId("key").focus();
}

// One refresh runs at a time, so that an old answer cannot overwrite a newer one.
async function refresh() {
  if (running) return void (again = true);
  running = true;
  do {
    again = false;
    try {
      await draw();
      byId("connection").textContent = "";
    } catch (error) {
      if (error.status === 401) askForKey();
      else if (error.status !== 404) byId("connection").textContent = error.status ? error.message : "The server cannot be reached. Retrying.";
    }
  } while (again);
  running = false;
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("key", byId("key").value.trim());
  byId("key").value = "";
  refresh();
};
byId("search").oninput = refresh;
document.querySelector("nav").onclick = () => report(null);
for (const type of ["hashchange", "resize", "changed"]) addEventListener(type, refresh);
setInterval(() => document.hidden || !byId("login").hidden || refresh(), POLL_MILLISECONDS);
startUploads();
startActions(() => shown);
refresh();
