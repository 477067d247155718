// The latest jobs, with their progress, results and plots.

import { call, request } from "./api.js";
import { button, byId, html, reporting, table } from "./dom.js";

const POLL_MS = 700;
const FORMATS = ["csv", "jsonl", "parquet"];

let model = null;
let timer = null;
let awaitedPlot = null;
const rows = new Map(); // A row is rebuilt only when its state changes, so that its buttons keep the focus.

export function showJobs(chosen) {
  model = chosen;
  byId("plot").replaceChildren();
  byId("evaluate").onclick = reporting(async () => {
    awaitedPlot = (await submitJob("evaluate", {})).id;
  });
  refresh();
}

export async function submitJob(kind, body) {
  const job = await call("v1/jobs", { body: { model: model.name, kind, request: body } });
  refresh();
  return job;
}

const isActive = (job) => job.state === "queued" || job.state === "running";

async function refresh() {
  let jobs;
  try {
    ({ jobs } = await call("v1/jobs?limit=10"));
  } catch (error) {
    byId("jobs").replaceChildren(html("p", { class: "faint" }, error.message));
    return;
  }
  const wanted = jobs.map(rowOf);
  const shown = [...byId("jobs").querySelectorAll("tbody tr")];
  if (!jobs.length) byId("jobs").replaceChildren(html("p", { class: "faint" }, "No jobs yet."));
  else if (wanted.length !== shown.length || wanted.some((row, at) => row !== shown[at])) {
    const focused = document.activeElement;
    byId("jobs").replaceChildren(table(["Job", "State", "Actions"], wanted));
    focused.focus();
  }
  const finished = jobs.find((job) => job.id === awaitedPlot && job.state === "succeeded");
  if (finished) reporting(() => plot(finished))();
  clearTimeout(timer);
  timer = setTimeout(refresh, jobs.some(isActive) ? POLL_MS : 10 * POLL_MS);
}

function rowOf(job) {
  if (rows.get(job.id)?.dataset.state !== job.state) {
    const state = [job.state, isActive(job) && html("progress", { "aria-label": "Progress" })];
    const cells = [
      [job.kind, html("small", {}, job.model)],
      [...state, job.error && html("small", { class: "error" }, job.error)],
      actions(job),
    ];
    rows.set(job.id, html("tr", { "data-state": job.state }, cells.map((cell) => html("td", {}, cell))));
  }
  rows.get(job.id).querySelector("progress")?.setAttribute("value", job.progress);
  return rows.get(job.id);
}

function actions(job) {
  if (isActive(job)) return [button("Cancel", () => request(`v1/jobs/${job.id}/cancel`, { method: "POST" }).then(refresh))];
  if (job.state !== "succeeded" || job.kind === "import") return [];
  const downloads = FORMATS.map((format) => button(format, () => download(job, format)));
  return job.kind === "evaluate" ? [button("Plot", () => plot(job)), ...downloads] : downloads;
}

// A plain link could not carry the key.
const blobAddress = async (path) => URL.createObjectURL(await (await request(path)).blob());

async function download(job, format) {
  const href = await blobAddress(`v1/jobs/${job.id}/result?format=${format}`);
  html("a", { href, download: `${job.model}-${job.kind}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function plot(job) {
  awaitedPlot = null;
  const src = await blobAddress(`v1/jobs/${job.id}/plot`);
  byId("plot").replaceChildren(html("img", { src, alt: `Recall against time for each method on ${job.model}` }));
}
