// The view of one run: its heading, its controls, and the polling that keeps all its parts up to date.

import { get, post, repeat } from "./api.js";
import { detailsPanel } from "./details.js";
import { ask, h, toast, update } from "./dom.js";
import { ago, linkTo, sentence, took } from "./format.js";
import { allSteps, stepsCard } from "./graph.js";
import { loopCard } from "./loop.js";
import { badge } from "./phases.js";
import { waitsCard } from "./waits.js";

const ASKED = {
  suspend: "Suspending: what is running is left to finish.",
  resume: "Resuming.",
  cancel: "Cancelling.",
  retry: "Retrying what failed.",
};

/** Opens the view, and returns a function that chooses a step or an item by its path. */
export function showRun(main, name, signal) {
  const [heading, notes] = [h("div.row.heading"), h("div")];
  const [waits, steps, details] = [waitsCard(name), stepsCard(name, signal), detailsPanel(name, signal)];
  const loop = loopCard(name, signal, (path) => location.replace(linkTo(name, path)));
  const column = h("div.stack", {}, waits.element, steps.element, loop.element);
  const columns = h("div.columns", { hidden: true }, column, details.element);
  let chooser, latest;
  main.replaceChildren(heading, notes, columns);

  function draw(path) {
    document.title = `${name}: ${latest.phase} · kubeloop`;
    columns.hidden = false;
    update(heading, headingOf(latest));
    update(notes, notesOf(latest));
    waits.show(latest, path);
    steps.show(latest, path);
    details.show(latest, path);
  }

  return (path) => {
    chooser?.abort();
    chooser = new AbortController();
    const chosen = AbortSignal.any([signal, chooser.signal]);
    let after = "";
    loop.mark(path);
    repeat(chosen, 0.3, async () => {
      latest = await get(`runs/${name}`, { path, after }, chosen);
      draw(path);
      await loop.show(loopFor(latest, path, loop.path()), latest.version, chosen);
      after = latest.version;
    });
    // Redraw every second, because durations grow even when nothing else changes.
    repeat(chosen, 1, () => void (after && !latest.finishedAt && draw(path)));
  };
}

/**
 * The loop to show: the innermost on the path, or else the one already shown, or else an active one, one with failures,
 * or the last.
 */
function loopFor(run, path, shown) {
  const loops = allSteps(run.steps).filter((step) => step.counts);
  return (
    loops.findLast((step) => path === step.path || path.startsWith(`${step.path}[`)) ??
    (path ? loops.find((step) => step.path === shown) : null) ??
    loops.find((step) => step.phase === "Running" || step.phase === "Waiting") ??
    loops.find((step) => step.counts.Failed) ??
    loops.at(-1)
  );
}

function headingOf(run) {
  const active = !run.finishedAt;
  const facts = run.times ? [`Run ${run.run}`, `started ${ago(run.times[0])}`, `took ${took(run.times)}`] : [];
  // This uses aria-disabled, because `disabled` would make the button lose focus just after it is pressed.
  const button = (verb, enabled) =>
    h("button", { "aria-disabled": !enabled && "true", onclick: () => enabled && steer(run, verb) }, sentence(verb));
  return [
    h(
      "h1",
      {},
      h("a.muted", { href: "#/" }, "Runs"),
      h("span.slash", {}, " / "),
      h("a", { href: linkTo(run.name) }, run.name),
    ),
    h("span", { role: "status" }, badge(run.phase)),
    h("span.muted", {}, facts.slice(0, active ? 2 : 3).join(" · ")),
    h("span.muted.latest", { title: run.message }, isMoving(run) && run.message),
    h(
      "div.row.push",
      { role: "group", "aria-label": "Controls" },
      button(run.suspended ? "resume" : "suspend", active || run.suspended),
      button("retry", run.canRetry),
      button("cancel", active),
    ),
  ];
}

// In these phases the run's message comes and goes, so showing it in a banner would make the page jump.
const isMoving = (run) => run.phase === "Running" || run.phase === "Waiting";

function notesOf(run) {
  return [
    run.message && !isMoving(run) && h(`p.banner.${run.phase}`, {}, run.message),
    [run.unattended, ...run.notes].map((note) => note && h("p.banner.Waiting", {}, sentence(note))),
  ];
}

async function steer(run, verb) {
  if (verb === "cancel") {
    const dialog = document.getElementById("confirm");
    dialog.querySelector("h2").textContent = `Cancel ${run.name}${run.cancelling ? " again" : ""}?`;
    dialog.querySelector("p").textContent = run.cancelling
      ? "It is already being cancelled. A second cancel stops its finally steps too."
      : "What is running is stopped, and finally steps run. A retry keeps what has succeeded.";
    if (!(await ask(dialog))) return;
  }
  try {
    toast((await post(`runs/${run.name}/${verb}`)).warning ?? ASKED[verb]);
  } catch (error) {
    toast(`Could not ${verb}: ${error.message}`);
  }
}
