// A loop's items in typed arrays, kept up to date from the changes that ui/items.py sends.

import { CODE } from "./phases.js";

export class Items {
  cursor = "";
  count = 0;
  phases = new Uint8Array(0);
  starts = new Float64Array(0); // Seconds from the start of the run, or NaN if not known.
  ends = new Float64Array(0); // Infinity while the item is in flight.
  batches = []; // Each is {start, stop, number}. For a stretch of sequential items, the number is null.
  #live = [];

  apply(changes) {
    if (changes.batches) this.#startOver(changes.batches);
    ({ cursor: this.cursor, total: this.total, ended: this.ended, window: this.window, origin: this.origin } = changes);
    this.#grow(changes.shown);
    for (const index of this.#live) [this.phases[index], this.starts[index]] = [CODE.Pending, NaN];
    this.#take(changes.records);
    this.#live = this.#take(changes.live);
    for (const index of this.#live) this.ends[index] = Infinity;
    if (this.ended && !changes.more) this.phases = this.phases.map((code) => code || CODE.Skipped);
  }

  #startOver(batches) {
    let number = 0;
    this.batches = batches.map(([start, parallel], at) => ({
      start,
      stop: batches[at + 1]?.[0],
      number: parallel ? number++ : null,
    }));
    [this.count, this.#live] = [0, []];
  }

  #grow(count) {
    if (this.batches.length) this.batches.at(-1).stop = count;
    if (count === this.count) return;
    for (const [name, blank] of [
      ["phases", CODE.Pending],
      ["starts", NaN],
      ["ends", NaN],
    ]) {
      const grown = new this[name].constructor(count).fill(blank);
      grown.set(this[name].subarray(0, Math.min(count, this.count)));
      this[name] = grown;
    }
    this.count = count;
  }

  #take({ indexes, phases, starts, lengths }) {
    let [index, start] = [0, 0];
    return indexes.map((step, at) => {
      index += step;
      start += starts[at];
      this.phases[index] = Number(phases[at]);
      this.starts[index] = lengths[at] < 0 ? NaN : start / 100;
      this.ends[index] = (start + lengths[at]) / 100;
      return index;
    });
  }

  batchOf(index) {
    return this.batches.findLast((batch) => batch.start <= index);
  }

  /** The index of the next item in this phase after `from` (or before it), wrapping around, or -1 if none. */
  next(phase, from, backwards) {
    const [code, phases] = [CODE[phase], this.phases];
    const found = backwards ? (from > 0 ? phases.lastIndexOf(code, from - 1) : -1) : phases.indexOf(code, from + 1);
    return found >= 0 ? found : backwards ? phases.lastIndexOf(code) : phases.indexOf(code);
  }
}
