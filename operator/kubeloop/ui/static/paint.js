// What the grid and the timeline share: the theme's colours, and a canvas that is sharp on any screen.

import { PHASES } from "./phases.js";

export function palette() {
  const style = getComputedStyle(document.documentElement);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const named = ["surface", "text", "muted", "line", "accent"].map((name) => [name, colour(name)]);
  return { ...Object.fromEntries(named), phases: PHASES.map(colour), font: `11px ${style.fontFamily}` };
}

// Sizes and clears the canvas, and returns its 2D context.
export function blank(canvas, width, height, colours) {
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { font: colours.font, textBaseline: "middle", imageSmoothingEnabled: false });
}

export function write(pen, text, x, y, colour, align = "left") {
  Object.assign(pen, { fillStyle: colour, textAlign: align }).fillText(text, x, y);
}

export function line(pen, [x1, y1, x2, y2], colour, dashes = []) {
  pen.beginPath();
  pen.setLineDash(dashes);
  pen.moveTo(Math.round(x1) + 0.5, Math.round(y1) + 0.5);
  pen.lineTo(Math.round(x2) + 0.5, Math.round(y2) + 0.5);
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1 }).stroke();
  pen.setLineDash([]);
}

export function ring(pen, x, y, width, height, colours) {
  pen.beginPath();
  pen.roundRect(x - 2, y - 2, width + 4, height + 4, Math.min(6, height / 2 + 1));
  Object.assign(pen, { strokeStyle: colours.text, lineWidth: 2 }).stroke();
}

/** Rounds up to the next of 1, 2, 5, 10, 20 and so on. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}

export const clamp = (value, least, most) => Math.max(least, Math.min(most, value));
