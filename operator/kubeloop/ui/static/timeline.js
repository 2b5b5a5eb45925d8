// Draws a loop's items against time. The upper plot shows how many were in flight, and the limit of maxConcurrent (the
// "window"). The lower plot has a bar for each item, and a line where each batch starts.

import { h } from "./dom.js";
import { now, number, ticks } from "./format.js";
import { blank, clamp, line, palette, ring, roundUp, write } from "./paint.js";
import { CODE } from "./phases.js";

const [LEFT, RIGHT, FLIGHT_TOP, FLIGHT_BOTTOM, TOP, MAX_ROWS_HEIGHT, AXIS] = [76, 16, 20, 56, 78, 200, 26];
const FEWEST = 12; // The fewest items in view, when fully zoomed in.

export class Timeline {
  #canvas = h("canvas");
  #zoom = 0;
  #first = 0;
  #count = 0;
  #height = 0;
  element = h("div.timeline", {}, this.#canvas);

  unzoom() {
    this.#zoom = 0;
  }

  zoom(by) {
    this.#zoom = Math.max(0, this.#zoom + by);
  }

  indexAt(_, y) {
    const share = (y - TOP) / this.#height;
    return share >= 0 && share < 1 ? this.#first + Math.floor(share * this.#count) : -1;
  }

  below(index, by) {
    return index + by;
  }

  /** Chooses the items in view: all that have started, or when zoomed, some around the chosen one. */
  #frame(items, chosen) {
    let reached = items.count;
    while (reached > 0 && Number.isNaN(items.starts[reached - 1])) reached--;
    while (this.#zoom && reached / 4 ** (this.#zoom - 1) <= FEWEST) this.#zoom--;
    this.#count = Math.min(reached, Math.max(FEWEST, Math.ceil(reached / 4 ** this.#zoom)));
    if (chosen >= 0 && (chosen < this.#first || chosen >= this.#first + this.#count))
      this.#first = chosen - (this.#count >> 1);
    this.#first = clamp(this.#first, 0, reached - this.#count);
    this.#height = Math.min(MAX_ROWS_HEIGHT, this.#count * 16);
  }

  draw(items, chosen) {
    this.#frame(items, chosen);
    const [colours, width, present] = [palette(), this.element.clientWidth, now() - items.origin];
    const pen = blank(this.#canvas, width, this.#count ? TOP + this.#height + AXIS : 40, colours);
    if (!this.#count) return write(pen, "No item has started.", LEFT, 20, colours.muted);
    const rows = this.#rows(items, present);
    const begun = rows.filter((row) => row.end >= row.start);
    const from = Math.min(...begun.map((row) => row.start));
    const to = Math.max(from + 0.05, ...begun.map((row) => row.end));
    if (!begun.length) return;
    const across = Math.max(1, width - LEFT - RIGHT);
    const scale = { from, to, across, x: (time) => LEFT + ((time - from) / (to - from)) * across };
    for (const [time, label] of ticks(Math.max(0, from), to, across / 90)) {
      line(pen, [scale.x(time), TOP - 4, scale.x(time), TOP + this.#height + 4], colours.line);
      write(pen, label, scale.x(time), TOP + this.#height + 16, colours.muted, "center");
    }
    this.#drawFlight(pen, items, scale, colours);
    this.#drawBars(pen, rows, scale, colours);
    this.#drawBarriers(pen, items, scale, colours);
    this.#labelRows(pen, colours);
    const [at, pitch] = [chosen - this.#first, this.#height / this.#count];
    if (at >= 0 && at < this.#count && !Number.isNaN(items.starts[chosen])) {
      const [left, right] = [items.starts[chosen], Math.min(items.ends[chosen], to)].map(scale.x);
      ring(pen, left, TOP + at * pitch, Math.max(2, right - left), thickness(pitch), colours);
    }
  }

  /** The rows to draw, at most one for each pixel. A row that holds several items spans all their times. */
  #rows({ starts, ends, phases }, present) {
    const count = Math.min(this.#count, this.#height);
    const edge = (row) => this.#first + Math.floor((row * this.#count) / count);
    return Array.from({ length: count }, (_, row) => {
      let [start, end, code] = [Infinity, -Infinity, 0];
      const failures = [];
      for (let index = edge(row), stop = edge(row + 1); index < stop; index++) {
        if (Number.isNaN(starts[index])) continue;
        const ended = ends[index] === Infinity ? Math.max(present, starts[index]) : ends[index];
        if (starts[index] < start) start = starts[index];
        if (ended > end) end = ended;
        if (phases[index] !== CODE.Failed) code = Math.max(code, phases[index]);
        else if (failures.length < 8) failures.push([starts[index], ended]);
      }
      return { start, end, code: code || CODE.Failed, failures };
    });
  }

  #drawBars(pen, rows, { x }, colours) {
    const pitch = this.#height / rows.length;
    const fill = (start, end, at, code) => {
      pen.fillStyle = colours.phases[code];
      pen.fillRect(x(start), TOP + at * pitch, Math.max(2, x(end) - x(start)), thickness(pitch));
    };
    rows.forEach((row, at) => row.end >= row.start && fill(row.start, row.end, at, row.code));
    rows.forEach((row, at) => row.failures.forEach(([start, end]) => fill(start, end, at, CODE.Failed)));
  }

  #labelRows(pen, colours) {
    const pitch = this.#height / this.#count;
    const every = pitch >= 14 ? 1 : roundUp(24 / pitch);
    for (let index = Math.ceil(this.#first / every) * every; index < this.#first + this.#count; index += every) {
      const y = TOP + (index - this.#first + 0.4) * pitch;
      write(pen, index ? number(index) : "item 0", LEFT - 12, y, colours.muted, "right");
    }
  }

  #drawFlight(pen, { starts, ends, count, window }, { from, to, across }, colours) {
    const changes = new Int32Array(across + 1);
    const column = (time) => clamp(Math.ceil(((time - from) / (to - from)) * across - 0.5), 0, across);
    for (let index = 0; index < count; index++) {
      if (!(starts[index] <= to && ends[index] >= from)) continue;
      changes[column(starts[index])]++;
      changes[column(ends[index])]--;
    }
    let level = 0;
    const levels = changes.subarray(0, across).map((change) => (level += change));
    const peak = Math.max(...levels);
    const y = (inFlight) => FLIGHT_BOTTOM - (inFlight / Math.max(1, peak, window)) * (FLIGHT_BOTTOM - FLIGHT_TOP);
    pen.beginPath();
    pen.moveTo(LEFT, FLIGHT_BOTTOM);
    levels.forEach((inFlight, at) => [0, 1].forEach((side) => pen.lineTo(LEFT + at + side, y(inFlight))));
    pen.lineTo(LEFT + across, FLIGHT_BOTTOM);
    Object.assign(pen, { fillStyle: `${colours.accent}40` }).fill();
    line(pen, [LEFT, FLIGHT_BOTTOM, LEFT + across, FLIGHT_BOTTOM], colours.line);
    write(pen, "in flight", LEFT - 12, (FLIGHT_TOP + FLIGHT_BOTTOM) / 2, colours.muted, "right");
    if (window) line(pen, [LEFT, y(window), LEFT + across, y(window)], colours.accent, [4, 3]);
    const limit = window ? `window of ${number(window)}` : "no limit";
    write(
      pen,
      peak ? `${limit}, peak ${number(peak)}` : limit,
      LEFT + across,
      FLIGHT_TOP - 10,
      colours.accent,
      "right",
    );
  }

  // Marks where each batch or stretch of sequential items starts, which is when all earlier items have ended.
  #drawBarriers(pen, items, { x }, colours) {
    const [first, stop] = [this.#first, this.#first + this.#count];
    let [drawnAt, labelledTo] = [-Infinity, -Infinity];
    for (const batch of items.batches) {
      const at = x(items.starts[batch.start]);
      if (batch.start < first || batch.start >= stop || !(Math.abs(at - drawnAt) > 8)) continue;
      drawnAt = at;
      if (batch.start) line(pen, [at, FLIGHT_TOP, at, TOP + this.#height + 4], colours.muted, [3, 3]);
      const label = batch.number === null ? "alone" : `batch ${batch.number}`;
      if (at < labelledTo) continue;
      write(pen, label, at + (batch.start ? 5 : 0), TOP - 10, colours.text);
      labelledTo = at + pen.measureText(label).width + 8;
    }
  }
}

const thickness = (pitch) => (pitch >= 8 ? pitch - 3 : pitch >= 3 ? pitch - 1 : Math.max(pitch, 1.5));
