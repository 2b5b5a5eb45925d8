// The card for one loop. It holds the counts, the grid and the timeline, and lets the user choose an item.

import { get, repeat } from "./api.js";
import { h, update } from "./dom.js";
import { counted, duration, now, number } from "./format.js";
import { Grid } from "./grid.js";
import { Items } from "./items.js";
import { clamp } from "./paint.js";
import { IN_BAR, PHASES } from "./phases.js";
import { Timeline } from "./timeline.js";

export function loopCard(name, signal, choosePath) {
  let items = new Items();
  let step = null; // The loop's step.
  let version = ""; // The version of the run that `items` reflects.
  let path = "";
  let chosen = -1; // The index that `path` names in this loop, or -1.
  let [frame, revealing, settling] = [0, false, 0];
  const [grid, timeline] = [new Grid(), new Timeline()];
  const [title, legend, tip] = [h("h2"), h("div.row.legend"), h("div.tip", { hidden: true })];
  const said = h("p.unseen", { role: "status" });
  const index = h("input.index", {
    type: "number",
    min: 0,
    placeholder: "Go to index",
    "aria-label": "Go to index",
    "aria-keyshortcuts": "/",
    onkeydown: (event) => event.key === "Enter" && index.value && choose(Math.trunc(index.valueAsNumber), items.total),
  });
  const element = h(
    "section.card.loop",
    { "aria-label": "Items", hidden: true },
    h("header", {}, title, index),
    legend,
    plot("Grid", grid),
    plot("Timeline", timeline),
    tip,
    said,
  );

  function plot(label, view) {
    const zoom = (by) => {
      view.zoom(by);
      draw(true);
    };
    const pointed = (event) => (event.target.matches("canvas") ? view.indexAt(event.offsetX, event.offsetY) : -1);
    const surface = h(
      "div.surface",
      { tabindex: 0, role: "application", "aria-label": `${label} of items. Arrow keys choose one.` },
      view.element,
    );
    surface.onclick = (event) => pointed(event) >= 0 && choose(pointed(event));
    surface.onpointermove = (event) => point(pointed(event), event);
    surface.onpointerleave = () => point(-1);
    surface.onkeydown = (event) => {
      const from = Math.max(chosen, 0);
      const action = {
        ArrowLeft: () => choose(chosen - 1),
        ArrowRight: () => choose(chosen + 1),
        ArrowUp: () => choose(view.below(from, -1)),
        ArrowDown: () => choose(chosen < 0 ? 0 : view.below(from, 1)),
        Home: () => choose(0),
        End: () => choose(items.count - 1),
        "+": () => zoom(1),
        "=": () => zoom(1),
        "-": () => zoom(-1),
      }[event.key];
      if (!action || !items.count || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      action();
    };
    const button = (text, way, by) =>
      h("button.quiet", { "aria-label": `Zoom the ${label.toLowerCase()} ${way}`, onclick: () => zoom(by) }, text);
    return h(
      "div.plot",
      {},
      h("div.row", {}, h("h3", {}, label), button("−", "out", -1), button("+", "in", 1)),
      surface,
    );
  }

  function describe(at) {
    const [batch, start] = [items.batchOf(at), items.starts[at]];
    const time = !Number.isNaN(start) && duration(Math.min(items.ends[at], now() - items.origin) - start);
    const place = batch.number === null ? "alone" : `batch ${batch.number}`;
    return [`Item ${at}`, PHASES[items.phases[at]], place, time].filter(Boolean).join(" · ");
  }

  function point(at, event) {
    tip.hidden = at < 0;
    if (at < 0) return;
    tip.textContent = describe(at);
    tip.style.translate = `${Math.min(event.clientX + 14, innerWidth - 280)}px ${event.clientY + 16}px`;
  }

  function choose(at, count = items.count) {
    if (!count) return;
    mark(`${step.path}[${clamp(at, 0, count - 1)}]`);
    if (chosen >= 0) said.textContent = describe(chosen);
    // While a key repeats, only the selection ring moves. The details load once the key is released.
    settling = setTimeout(() => signal.aborted || choosePath(path), 60);
  }

  function draw(reveal = false) {
    revealing ||= reveal;
    frame ||= requestAnimationFrame(() => {
      frame = 0;
      if (element.hidden) return;
      grid.draw(items, chosen, revealing);
      timeline.draw(items, chosen);
      revealing = false;
    });
  }

  function drawLegend() {
    const entry = (phase) => {
      const next = (event) => {
        const found = items.next(phase, chosen, event.shiftKey);
        if (found >= 0) choose(found);
      };
      const words = phase.toLowerCase();
      return h(
        `button.quiet.${phase}`,
        { title: `Go to the next ${words} item`, "aria-keyshortcuts": phase === "Failed" && "f F", onclick: next },
        h("i"),
        h("b", {}, number(step.counts[phase])),
        ` ${words}`,
      );
    };
    const clipped = items.total > items.count && `The first ${counted(items.count, "item")} are drawn`;
    update(title, "Items of ", h("code", {}, step.path));
    update(legend, IN_BAR.filter((phase) => step.counts[phase]).map(entry), clipped && h("small", {}, clipped));
  }

  function mark(newPath) {
    clearTimeout(settling);
    path = newPath;
    findChosen();
    draw(true);
  }

  function findChosen() {
    const at = step && path.startsWith(`${step.path}[`) ? parseInt(path.slice(step.path.length + 1), 10) : -1;
    const before = chosen;
    chosen = at < items.count ? at : -1;
    return chosen !== before;
  }

  grid.element.onscroll = () => draw();
  addEventListener("resize", () => draw(true), { signal });
  addEventListener("themechange", () => draw(), { signal });
  repeat(signal, 1, () => void (items.ended || draw()));

  return {
    element,
    path: () => step?.path,
    mark,
    async show(latest, latestVersion, stop) {
      if (latest?.path !== step?.path) {
        [items, version, chosen] = [new Items(), "", -1];
        for (const view of [grid, timeline]) view.unzoom();
      }
      step = latest;
      element.hidden = !step;
      while (step && version !== latestVersion) {
        const changes = await get(`runs/${name}/items`, { path: step.path, after: items.cursor }, stop);
        if (changes) items.apply(changes);
        else items = new Items();
        if (!changes?.more) version = latestVersion;
        drawLegend();
        draw(findChosen());
      }
    },
  };
}
