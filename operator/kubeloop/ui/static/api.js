// Sends requests to the server, and polls it for as long as a view is open.

/** Moves the access token from the URL to localStorage, so that the URL can be shown to others. */
export function takeToken() {
  const token = location.hash.match(/^#token=([\w-]+)$/)?.[1];
  if (!token) return;
  localStorage.setItem("token", token);
  history.replaceState(null, "", "#/");
}

async function request(path, options) {
  const headers = { Authorization: `Bearer ${localStorage.getItem("token")}` };
  const response = await fetch(`/api/${path}`, { ...options, headers }).catch(() => {
    throw new Error("The dashboard's server does not answer. Is `kubeloop ui` still running?");
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return /\d{16}[,\]}]/.test(text) ? JSON.parse(text, keepLongIntegers) : JSON.parse(text);
}

// JavaScript would round a long integer. Data that a person reviews and sends back must keep its digits.
const keepLongIntegers = (_, value, context) =>
  JSON.rawJSON && Number.isInteger(value) && !Number.isSafeInteger(value) ? JSON.rawJSON(context.source) : value;

export const get = (path, query, signal) => request(`${path}?${new URLSearchParams(query)}`, { signal });
export const post = (path, body = {}) => request(path, { method: "POST", body: JSON.stringify(body) });

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));

const problems = new Map();

function report(work, message) {
  if (message) problems.set(work, message);
  else problems.delete(work);
  const banner = document.getElementById("problem");
  const [first = ""] = problems.values();
  if (banner.textContent !== first) banner.textContent = first;
  banner.hidden = !first;
}

/**
 * Calls `work` repeatedly, until it returns false or the signal aborts. An error is shown in the banner until a later
 * call succeeds.
 */
export async function repeat(signal, seconds, work) {
  signal.addEventListener("abort", () => report(work, ""));
  while (!signal.aborted) {
    try {
      const again = await work();
      report(work, "");
      if (again === false) return;
      await pause(seconds);
    } catch (error) {
      if (signal.aborted) return;
      report(work, error.message);
      await pause(2);
    }
    await new Promise(requestAnimationFrame); // A hidden tab gets no frames, so it stops polling.
  }
}
