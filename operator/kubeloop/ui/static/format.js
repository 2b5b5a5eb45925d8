// Formats numbers, times and links.

export const number = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const epoch = (text) => Date.parse(text) / 1000;
export const now = () => Date.now() / 1000;
export const clock = (seconds) =>
  new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function duration(seconds) {
  if (seconds < 10) return `${Number(Math.max(0, seconds).toFixed(seconds < 1 ? 2 : 1))}s`;
  const whole = Math.round(seconds);
  for (const [size, unit, smallSize, smallUnit] of [
    [86400, "d", 3600, "h"],
    [3600, "h", 60, "m"],
    [60, "m", 1, "s"],
  ]) {
    const rest = Math.floor((whole % size) / smallSize);
    if (whole >= size) return `${Math.floor(whole / size)}${unit}${rest ? ` ${rest}${smallUnit}` : ""}`;
  }
  return `${whole}s`;
}

export const took = (times) => (times ? duration((times[1] ?? now()) - times[0]) : "");
export const ago = (seconds) => (now() - seconds < 10 ? "just now" : `${duration(now() - seconds).split(" ")[0]} ago`);

/** Ticks for a time axis: up to about `count` round times between `from` and `to`, each with its label. */
export function ticks(from, to, count) {
  const steps = [
    0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200,
  ];
  const least = (to - from) / count;
  const step = steps.find((size) => size >= least) ?? Math.ceil(least / 86400) * 86400;
  const found = [];
  for (let at = Math.ceil(from / step); at * step <= to; at++) found.push(at * step);
  return found.map((time) => [time, step < 1 ? `${Number(time.toFixed(2))}s` : duration(time)]);
}

export const linkTo = (run, path = "") => `#/${run}${path && `/${path}`}`;
