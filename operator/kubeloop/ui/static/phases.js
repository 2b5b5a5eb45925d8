// How a phase looks. Each has a shape as well as a colour.

import { h } from "./dom.js";
import { number } from "./format.js";

// The order must match _PHASES in ui/items.py. Where items share a pixel, the phase that is later in this list shows.
export const PHASES = ["Pending", "Skipped", "Succeeded", "Cancelled", "Running", "Waiting", "Failed"];
export const CODE = Object.fromEntries(PHASES.map((phase, code) => [phase, code]));
export const IN_BAR = ["Succeeded", "Failed", "Cancelled", "Waiting", "Running", "Skipped", "Pending"];

// SVG paths, to be stroked in a 16 by 16 square.
export const SHAPES = {
  Pending: "",
  Skipped: "M5 8h6",
  Succeeded: "M4.8 8.3l2.2 2.2 4.2-4.7",
  Cancelled: "M6 6h4v4H6zM7.3 6v4M8.7 6v4",
  Running: "M6.5 5.5v5l4-2.5z",
  Waiting: "M6 6.3a2 2 0 1 1 3 1.7q-1 .5-1 1.1M8 11.6v.1",
  Suspended: "M6.3 5.3v5.4M9.7 5.3v5.4",
  Failed: "M5.5 5.5l5 5M10.5 5.5l-5 5",
};

export const icon = (phase) =>
  h(`svg.icon.${phase}`, { viewBox: "0 0 16 16", role: "img", "aria-label": phase }, h("path", { d: SHAPES[phase] }));

export const badge = (phase) => h(`span.badge.${phase}`, {}, h("span", { "aria-hidden": "true" }, icon(phase)), phase);

export const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);

export function bar(counts) {
  const phases = IN_BAR.filter((phase) => counts[phase] > 0);
  const label = phases.map((phase) => `${number(counts[phase])} ${phase.toLowerCase()}`).join(", ");
  const parts = phases.map((phase) => h(`i.${phase}`, { style: `flex-grow: ${counts[phase]}` }));
  return h("span.bar", { role: "img", "aria-label": label || "empty" }, parts);
}
