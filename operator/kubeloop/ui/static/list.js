// The list of runs, newest first.

import { get, repeat } from "./api.js";
import { h, tableOf, update } from "./dom.js";
import { ago, clock, epoch, linkTo, number, took } from "./format.js";
import { badge, bar } from "./phases.js";
import { schedules } from "./schedules.js";

const COLUMNS = ["Name", "Phase", "Progress", "Started", "Duration", "Message"];

export function showList(main, signal) {
  let runs = [];
  const body = h("div.card.scrolls", { hidden: true });
  const filter = h("input.push", {
    type: "search",
    placeholder: "Filter by name or phase",
    "aria-label": "Filter by name or phase",
    "aria-keyshortcuts": "/",
    oninput: draw,
  });

  function draw() {
    const shown = runs.filter((run) => `${run.name} ${run.phase}`.toLowerCase().includes(filter.value.toLowerCase()));
    const none = runs.length ? "No run matches." : "No runs here yet. `kubeloop run FILE` starts one.";
    body.hidden = false;
    update(body, shown.length ? tableOf(COLUMNS, shown.map(row)) : h("p.empty", {}, none));
  }

  document.title = "Runs · kubeloop";
  main.replaceChildren(schedules(signal), h("div.row.heading", {}, h("h1", {}, "Runs"), filter), body);
  repeat(signal, 2, async () => {
    runs = (await get("runs", {}, signal)).sort((a, b) => began(b) - began(a) || a.name.localeCompare(b.name));
    draw();
  });
}

const began = (run) => epoch(run.startedAt ?? run.createdAt);

function row(run) {
  const [done, total] = (run.progress ?? "0/0").split("/").map(Number);
  const counts = { Succeeded: done - run.failed, Failed: run.failed, Pending: total - done };
  return h(
    "tr",
    {},
    h("th", { scope: "row" }, h("a", { href: linkTo(run.name) }, run.name)),
    h("td", {}, badge(run.phase)),
    h("td", {}, h("span.progress", {}, bar(counts), `${number(done)} / ${number(total)}`)),
    h("td.muted", { title: clock(began(run)) }, ago(began(run))),
    h("td.muted", {}, run.startedAt && took([began(run), run.finishedAt && epoch(run.finishedAt)])),
    h("td.muted.message", { title: run.message }, run.message),
  );
}
