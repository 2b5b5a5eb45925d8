// Draws a loop as a grid, with a cell for each item and a section for each batch. Only visible rows are drawn.

import { h } from "./dom.js";
import { number } from "./format.js";
import { blank, clamp, palette, ring, roundUp, write } from "./paint.js";
import { CODE, PHASES, SHAPES } from "./phases.js";

const PITCHES = [2, 3, 4, 6, 9, 13, 18, 26]; // The distance from one cell to the next, in pixels.
const SHAPED = 13; // At this pitch and above, a cell also shows its phase's shape.
const [GUTTER, MARGIN, BETWEEN, MAX_HEIGHT] = [76, 6, 8, 320];
const MAX_SECTIONS = 200; // With more batches than this, all share one section, and a mark shows where each starts.

const STROKES = PHASES.map((phase) => new Path2D(SHAPES[phase]));

export class Grid {
  #canvas = h("canvas");
  #sheet = h("div", {}, this.#canvas);
  #scratch = document.createElement("canvas");
  #zoom = 0;
  #sections = [];
  element = h("div.grid", { tabindex: -1 }, this.#sheet);

  #arrange(items, pitch) {
    this.pitch = pitch;
    this.columns = Math.max(1, Math.floor((this.element.clientWidth - GUTTER - MARGIN) / pitch));
    // A round number of columns gives round row labels.
    this.columns -= this.columns % (this.columns > 300 ? 50 : this.columns > 80 ? 10 : this.columns > 20 ? 5 : 1);
    let top = MARGIN;
    const batches = items.batches.length > MAX_SECTIONS ? [{ start: 0, stop: items.count }] : items.batches;
    this.#sections = batches.map((batch) => {
      const section = { ...batch, top, rows: Math.ceil((batch.stop - batch.start) / this.columns) };
      top += Math.max(section.rows * pitch, 12) + BETWEEN;
      return section;
    });
    return top - BETWEEN + MARGIN;
  }

  /** Picks the largest pitch at which all items fit, then applies the zoom. Returns the grid's height. */
  #fit(items) {
    const room = Math.max(MAX_HEIGHT, items.batches.length > MAX_SECTIONS ? 0 : items.batches.length * 36);
    const fitting = Math.max(
      0,
      PITCHES.findLastIndex((pitch) => this.#arrange(items, pitch) <= room),
    );
    this.#zoom = clamp(this.#zoom, -fitting, PITCHES.length - 1 - fitting);
    return this.#arrange(items, PITCHES[fitting + this.#zoom]);
  }

  unzoom() {
    this.#zoom = 0;
  }

  zoom(by) {
    this.#zoom += by;
  }

  #corner(index) {
    const section = this.#sections.findLast(({ start }) => start <= index);
    const at = index - section.start;
    return [GUTTER + (at % this.columns) * this.pitch, section.top + Math.floor(at / this.columns) * this.pitch];
  }

  indexAt(x, y) {
    const down = y + this.element.scrollTop;
    const section = this.#sections.findLast(({ top }) => top <= down);
    const column = Math.floor((x - GUTTER) / this.pitch);
    if (!section || column < 0 || column >= this.columns) return -1;
    const index = section.start + Math.floor((down - section.top) / this.pitch) * this.columns + column;
    return index < section.stop ? index : -1;
  }

  /** The index of the item in the row below (`by` is 1) or above (`by` is -1). */
  below(index, by) {
    const at = this.#sections.findLastIndex(({ start }) => start <= index);
    const { start, rows } = this.#sections[at];
    const row = Math.floor((index - start) / this.columns) + by;
    const into = row >= 0 && row < rows ? this.#sections[at] : this.#sections[at + by];
    if (!into) return index;
    const newRow = into === this.#sections[at] ? row : by > 0 ? 0 : into.rows - 1;
    return Math.min(into.start + newRow * this.columns + ((index - start) % this.columns), into.stop - 1);
  }

  draw(items, chosen, reveal) {
    const [colours, whole] = [palette(), this.#fit(items)];
    const height = Math.min(whole, MAX_HEIGHT + 220);
    this.#sheet.style.height = `${whole}px`;
    this.element.style.height = `${height}px`;
    if (reveal && chosen >= 0) {
      const [, y] = this.#corner(chosen);
      const top = this.element.scrollTop;
      if (y < top || y + this.pitch > top + height) this.element.scrollTop = y - height / 2;
    }
    const [pen, scrolled] = [blank(this.#canvas, this.element.clientWidth, height, colours), this.element.scrollTop];
    pen.translate(0, -Math.round(scrolled));
    for (const section of this.#sections) {
      const first = Math.max(0, Math.floor((scrolled - section.top) / this.pitch));
      const last = Math.min(section.rows, Math.ceil((scrolled + height - section.top) / this.pitch));
      if (first >= last) continue;
      const [start, stop] = [first, last].map((row) => Math.min(section.start + row * this.columns, section.stop));
      if (this.pitch >= SHAPED) this.#drawShapes(pen, items, start, stop, colours);
      else this.#drawPixels(pen, items, start, stop, colours);
      if (section.number === undefined) this.#markBatches(pen, items, start, stop, colours);
      this.#label(pen, section, first, last, colours);
    }
    const size = this.pitch - this.#gap;
    if (chosen >= 0) ring(pen, ...this.#corner(chosen), size, size, colours);
  }

  get #gap() {
    return this.pitch >= 18 ? 4 : this.pitch >= SHAPED ? 2 : this.pitch >= 4 ? 1 : 0;
  }

  #label(pen, section, first, last, colours) {
    const every = roundUp(40 / this.pitch);
    const middle = Math.max(5, (this.pitch - this.#gap) / 2);
    for (let row = first - (first % every); row < last; row += every) {
      const named = row === 0 && section.number !== undefined;
      const name = section.number === null ? "alone" : `batch ${section.number}`;
      const text = named ? name : number(section.start + row * this.columns);
      if (row && (section.rows - row) * this.pitch < 10) break;
      write(
        pen,
        text,
        GUTTER - 12,
        section.top + row * this.pitch + middle,
        named ? colours.text : colours.muted,
        "right",
      );
    }
  }

  #drawShapes(pen, items, start, stop, colours) {
    const size = this.pitch - this.#gap;
    Object.assign(pen, { lineWidth: 1.5, lineCap: "round", lineJoin: "round" });
    for (let index = start; index < stop; index++) {
      const [code, [x, y]] = [items.phases[index], this.#corner(index)];
      pen.fillStyle = colours.phases[code];
      pen.beginPath();
      pen.roundRect(x, y, size, size, size / 5);
      pen.fill();
      // These two phases get no shape, so that the others stand out.
      if (code === CODE.Succeeded || code === CODE.Pending) continue;
      pen.save();
      pen.transform(size / 16, 0, 0, size / 16, x, y);
      pen.strokeStyle = colours.surface;
      pen.stroke(STROKES[code]);
      pen.restore();
    }
  }

  // Draws one pixel for each item and scales the image up, so the cost does not depend on the mix of phases.
  #drawPixels(pen, items, start, stop, colours) {
    const { columns, pitch } = this;
    const [rows, [x, y], { phases }] = [Math.ceil((stop - start) / columns), this.#corner(start), items];
    const bytes = colours.phases.flatMap((hex) => [...[1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)), 255]);
    const inks = new Uint32Array(Uint8Array.from(bytes).buffer);
    const image = new ImageData(columns, rows);
    const pixels = new Uint32Array(image.data.buffer);
    for (let index = start; index < stop; index++) pixels[index - start] = inks[phases[index]];
    Object.assign(this.#scratch, { width: columns, height: rows }).getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(this.#scratch, x, y, columns * pitch, rows * pitch);
    if (this.#gap) {
      for (let row = 1; row <= rows; row++) pen.clearRect(x, y + row * pitch - 1, columns * pitch, 1);
      for (let column = 1; column <= columns; column++) pen.clearRect(x + column * pitch - 1, y, 1, rows * pitch);
    }
    this.#enlargeFailures(pen, phases.subarray(start, stop), start, colours);
  }

  // Enlarges rare failures, so that they are seen at a glance, even by someone who cannot tell red from green.
  #enlargeFailures(pen, phases, start, colours) {
    const failed = [];
    for (let at = phases.indexOf(CODE.Failed); at >= 0; at = phases.indexOf(CODE.Failed, at + 1)) {
      if (failed.push(this.#corner(start + at)) > phases.length / 100) return;
    }
    const size = this.pitch - this.#gap;
    for (const [colour, by] of [
      [colours.surface, 2],
      [colours.phases[CODE.Failed], 1],
    ]) {
      pen.fillStyle = colour;
      for (const [x, y] of failed) pen.fillRect(x - by, y - by, size + 2 * by, size + 2 * by);
    }
  }

  #markBatches(pen, items, start, stop, colours) {
    if (this.pitch < 6) return;
    pen.fillStyle = colours.text;
    for (const batch of items.batches) {
      if (batch.start < start || batch.start >= stop) continue;
      const [x, y] = this.#corner(batch.start);
      pen.fillRect(x - Math.ceil(this.#gap / 2) - (this.#gap > 1) / 2, y, 1, this.pitch - this.#gap);
    }
  }
}
