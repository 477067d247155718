// The query form, which runs the exact search and a sampler side by side.

import { showAnswers } from "./answers.js";
import { asCurl, call, modelPath } from "./api.js";
import { byId, reporting } from "./dom.js";
import { choice, number, routesOf } from "./fields.js";
import { submitJob } from "./jobs.js";

// A job covers every source and returns plain rows.
const NOT_IN_JOBS = ["user", "history", "item", "items", "vector", "node", "explain", "with_attributes"];

function requestOf(fields) {
  const parts = fields.map((field) => field.read());
  const fixed = Object.assign({}, ...parts.map((part) => part.fixed));
  return Object.assign({}, ...parts, Object.keys(fixed).length ? { fixed } : {});
}

export function showQuery(model) {
  const routes = routesOf(model);
  const picker = choice("route", Object.keys(routes));
  picker.input.addEventListener("change", () => showRoute(model, picker, routes[picker.input.value]));
  byId("fields").replaceChildren(picker.node);
  showRoute(model, picker, routes[picker.input.value]);
}

function showRoute(model, picker, route) {
  const path = modelPath(model, picker.input.value);
  const fields = [...route.fields(), ...(route.methods ? [number("k", { value: 10 })] : [])];
  const sampling = route.methods ? [choice("method", ["nothing", ...route.methods], "compare with"), number("samples"), number("budget")] : [];
  while (picker.node.nextSibling) picker.node.nextSibling.remove(); // The picker stays, and keeps the focus.
  picker.node.after(...[...fields, ...sampling].map((field) => field.node));
  showAnswers([]);
  byId("curl").hidden = true;

  function bodies() {
    const [exact, sampler] = [requestOf(fields), requestOf(sampling)];
    return sampler.method ? [exact, { ...exact, ...sampler, recall: undefined }] : [exact];
  }

  byId("query").onsubmit = reporting(async () => {
    const answers = bodies().map((body) => call(path, { body }).catch((error) => ({ error })));
    showAnswers(await Promise.all(answers), bodies()[0].node);
  });
  byId("copy").onclick = reporting(async () => {
    byId("curl").textContent = asCurl(path, bodies().at(-1));
    byId("curl").hidden = false;
    // Browsers offer the clipboard only to secure pages; the command is shown in any case.
    await navigator.clipboard?.writeText(byId("curl").textContent).catch(() => {});
  });
  byId("as-job").hidden = !route.job;
  byId("as-job").onclick = reporting(() => {
    const entries = Object.entries(bodies().at(-1)).filter(([name]) => !NOT_IN_JOBS.includes(name));
    const ofUsers = route.job === "similar_all" && bodies()[0].user ? { of: "user" } : {};
    return submitJob(route.job, { ...Object.fromEntries(entries), ...ofUsers });
  });
}
