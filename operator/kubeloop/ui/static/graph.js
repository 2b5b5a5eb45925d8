// Draws a run's steps as a graph or as a timeline. The browser lays out the boxes, and the edges are then drawn between
// them.

import { choice, h, update } from "./dom.js";
import { linkTo, now, number, ticks, took } from "./format.js";
import { bar, icon, sum } from "./phases.js";

export const allSteps = (steps) => steps.flatMap((step) => [step, ...allSteps(step.inside)]);

export function stepsCard(name, signal) {
  let [mode, run, chosen] = ["Graph", null, ""];
  const body = h("div.scrolls.steps");
  const modes = choice("View of the steps", ["Graph", "Timeline"], (picked) => {
    mode = picked;
    draw();
  });
  const element = h("section.card", { "aria-label": "Steps" }, h("header", {}, h("h2", {}, "Steps"), modes), body);

  function draw() {
    const link = (step) => ({ href: linkTo(name, step.path), "aria-current": step.path === chosen && "true" });
    if (!run.steps.length) update(body, h("p.empty", {}, "No steps to show yet."));
    else update(body, mode === "Graph" ? graph(run.steps, link) : timeline(run, link));
    drawEdges(body);
  }

  addEventListener("resize", () => drawEdges(body), { signal });
  return {
    element,
    show(latest, path) {
      [run, chosen] = [latest, path];
      draw();
    },
  };
}

/**
 * Arranges the steps in columns of slots. An edge that crosses a column gets an empty slot there, so that it never runs
 * behind a step.
 */
function arrange(steps) {
  const byName = new Map(steps.map((step) => [step.name, step]));
  const [columns, slots] = [[], new Map()];
  const add = (key, slot) => {
    (columns[slot.level] ??= []).push(slot);
    slots.set(key, slot);
    return slot;
  };
  const carried = (slot, level) => {
    if (slot.level === level) return slot;
    const key = `${slot.step.name}@${level}`;
    return slots.get(key) ?? add(key, { level, from: [carried(slot, level - 1)] });
  };
  const place = (step) => {
    if (slots.has(step.name)) return slots.get(step.name);
    const needs = step.needs.map((need) => place(byName.get(need)));
    const level = Math.max(-1, ...needs.map((need) => need.level)) + 1;
    return add(step.name, { step, level, from: needs.map((need) => carried(need, level - 1)) });
  };
  steps.forEach(place);
  columns.slice(1).forEach((column, before) => {
    const middle = (slot) =>
      slot.from.reduce((total, need) => total + columns[before].indexOf(need), 0) / slot.from.length;
    column.sort((a, b) => middle(a) - middle(b));
  });
  return columns;
}

function graph(steps, link) {
  const columns = arrange(steps);
  const drawn = (slot) => {
    const from = { "data-from": slot.from.map((need) => columns[slot.level - 1].indexOf(need)).join(" ") };
    return slot.step ? box(slot.step, from, link) : h("div.passing", from);
  };
  return h(
    "div.graph",
    {},
    h("svg.edges", { "aria-hidden": "true" }, h("path")),
    columns.map((column) => h("div.level", {}, column.map(drawn))),
  );
}

function box(step, from, link) {
  const { counts, phase } = step;
  const facts = [
    ...step.facts,
    counts && `${number((counts.Succeeded ?? 0) + (counts.Failed ?? 0))} / ${number(sum(counts))}`,
  ];
  const title = [step.name, step.needs.length && `after ${step.needs.join(", ")}`].filter(Boolean).join(", ");
  const face = h(
    phase ? "a.face" : "span.face",
    { ...(phase && link(step)), title },
    h("span.name", {}, phase && icon(phase), h("b", {}, step.name)),
    h("small", {}, [...facts, !counts && took(step.times)].filter(Boolean).join(" · ")),
    counts && bar(counts),
  );
  const caption = step.item ?? (step.isLoop && "each item");
  const inside =
    step.inside.length > 0 && h("div.inside", {}, caption && h("small", {}, caption), graph(step.inside, link));
  return h(`div.step.${phase ?? "pattern"}`, from, face, inside);
}

function drawEdges(root) {
  const drawn = [...root.querySelectorAll(".graph")].map((element) => {
    const [edges, ...levels] = element.children;
    const origin = element.getBoundingClientRect();
    const sides = (slot) => {
      const { left, right, top, height } = slot.getBoundingClientRect();
      return { left: left - origin.left, right: right - origin.left, y: top + height / 2 - origin.top };
    };
    const lines = levels.slice(1).flatMap((level, before) =>
      [...level.children].flatMap((slot) =>
        slot.dataset.from.split(" ").map((at) => {
          const [from, to] = [sides(levels[before].children[at]), sides(slot)];
          const bend = (from.right + to.left) / 2 - 3;
          const end = slot.matches(".passing") ? `H${to.right}` : "h5m-4 -3.5l4 3.5l-4 3.5";
          return `M${from.right} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${to.left - 6} ${to.y}${end}`;
        }),
      ),
    );
    return [edges.firstChild, lines.join("")];
  });
  for (const [path, lines] of drawn) path.setAttribute("d", lines); // Writing after all reads makes layout run once.
}

function timeline(run, link) {
  const [start, end] = run.times;
  const length = Math.max((end ?? now()) - start, 0.01);
  const share = (seconds) => `${Math.min(100, Math.max(0, (100 * seconds) / length))}%`;
  const span = ({ phase, times: [from, to] }) =>
    h(`i.${phase}`, { style: `left: ${share(from - start)}; width: ${share((to ?? now()) - from)}` });
  const rows = (steps, depth) =>
    steps
      .filter((step) => step.phase)
      .map((step) => [
        h(
          "a.lane",
          link(step),
          h("span.name", { style: `padding-left: ${depth * 14}px` }, icon(step.phase), h("b", {}, step.name)),
          h("span.track", {}, step.times && span(step)),
          h("small", {}, took(step.times)),
        ),
        rows(step.inside, depth + 1),
      ]);
  const marks = ticks(0, length, 6).map(([time, label]) => h("small", { style: `left: ${share(time)}` }, label));
  return h(
    "div.lanes",
    {},
    rows(run.steps, 0),
    h("div.lane", { "aria-hidden": "true" }, h("span"), h("span.axis", {}, marks)),
  );
}
