// The side panel. It shows the chosen step or item, or the run if nothing is chosen.

import { get, repeat } from "./api.js";
import { h, update } from "./dom.js";
import { clock, counted, linkTo, took } from "./format.js";
import { badge, icon } from "./phases.js";

export function detailsPanel(name, signal) {
  const [facts, logs] = [h("div"), h("div")];
  let [following, follower] = ["", null];

  function followLogs(details) {
    const key = details?.hasLogs ? [details.path, details.phase, details.attempts, details.times].join() : "";
    if (key === following) return;
    if (!key || !following.startsWith(`${details.path},`)) update(logs);
    following = key;
    follower?.abort();
    follower = new AbortController();
    const stop = AbortSignal.any([signal, follower.signal]);
    if (!key) return;
    repeat(stop, 2, async () => {
      const found = await get(`runs/${name}/logs`, { path: details.path }, stop).catch((error) => ({ error }));
      if (stop.aborted) return false;
      const scrolledUp = [...logs.querySelectorAll("pre")].filter(
        (pre) => pre.scrollHeight - pre.scrollTop > pre.clientHeight + 8,
      );
      update(logs, part("Logs", found.error ? h("p.muted", {}, found.error.message) : logsOf(found, details)));
      for (const pre of logs.querySelectorAll("pre")) if (!scrolledUp.includes(pre)) pre.scrollTop = pre.scrollHeight;
      return Boolean(found.error) || details.phase === "Running" || details.phase === "Waiting";
    });
  }

  return {
    element: h("aside.card.details", { "aria-label": "Details" }, facts, logs),
    show({ details }, path) {
      update(
        facts,
        details ? factsOf(name, details) : h("p.empty", {}, path ? `This run has no ${path}.` : "Nothing to show."),
      );
      followLogs(details);
    },
  };
}

const part = (title, ...content) => h("section", { "aria-label": title }, h("h3", {}, title), content);
const text = (content, kind = "") => h(`pre.${kind}`, { tabindex: 0 }, content);

function factsOf(name, details) {
  const { times, answer, inside } = details;
  const rows = [
    ["Reason", details.reason],
    ["Exit code", details.exitCode],
    ["Attempts", details.attempts || null],
    ["Started", times && clock(times[0])],
    ["Duration", took(times)],
    ["Sleeps until", details.sleepsUntil && clock(details.sleepsUntil)],
    ["Answered by", answer?.by],
    ["Comment", answer?.comment],
  ].filter(([, value]) => value != null && value !== "");
  const error = details.error?.startsWith(`${details.path}: `)
    ? details.error.slice(details.path.length + 2)
    : details.error;
  const child = (step) =>
    h(
      "a.child",
      { href: linkTo(name, step.path) },
      icon(step.phase),
      h("b", {}, step.name),
      h("small.push", {}, took(step.times)),
    );
  return [
    h("header", {}, h("h2", {}, details.path ? crumbs(name, details.path) : "This run"), badge(details.phase)),
    rows.length > 0 &&
      h(
        "dl.facts",
        {},
        rows.map(([term, value]) => [h("dt", {}, term), h("dd", {}, String(value))]),
      ),
    details.error && part("Error", text(error, "error")),
    details.input != null && part(details.path ? "Input" : "Params", text(details.input)),
    details.output != null && part(details.path ? "Output" : "Outputs", text(details.output)),
    inside.length > 0 && part("Steps", inside.map(child)),
    details.isLoop && h("p.hint", {}, "Choose an item to see its input, output and logs."),
    !details.path && h("p.hint", {}, "Choose a step or an item to see more."),
  ];
}

/** Breadcrumbs: each part of the path links to that step or item. */
function crumbs(name, path) {
  const parts = path.split(/(?=[.[])/);
  return h(
    "code",
    {},
    parts.map((piece, at) => h("a", { href: linkTo(name, parts.slice(0, at + 1).join("")) }, piece)),
  );
}

function logsOf({ logs, older }, details) {
  if (!logs.length) return h("p.muted", {}, "No log. No program has run here, or its Job is no longer kept.");
  const entry = (log) => [
    h(
      "p.launch",
      { title: log.job },
      log.phase && icon(log.phase),
      h(
        "b",
        {},
        log.path === details.path
          ? `Launch ${log.launch}`
          : log.path + (log.launch > 1 ? `, launch ${log.launch}` : ""),
      ),
      log.earlierLines > 0 && h("small.push", {}, `after ${counted(log.earlierLines, "more line")}`),
    ),
    log.text ? text(log.text) : h("p.muted", {}, "It has written nothing."),
  ];
  return [
    older > 0 && h("p.muted", {}, `${counted(older, "older log")}: \`kubeloop logs\` prints all.`),
    logs.map(entry),
  ];
}
