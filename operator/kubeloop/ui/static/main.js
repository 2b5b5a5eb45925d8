// Starts the page: sets the theme, binds the global keys, and opens the view that the URL names.

import { get, takeToken } from "./api.js";
import { ask } from "./dom.js";
import { showList } from "./list.js";
import { showRun } from "./run.js";

const main = document.querySelector("main");
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
let open = null;

function route() {
  takeToken();
  const [name = "", path = ""] = decodeURI(location.hash.slice(2)).split("/");
  if (open?.name !== name) {
    if (open) main.focus({ preventScroll: true });
    open?.closer.abort();
    const closer = new AbortController();
    open = { name, closer, choose: name ? showRun(main, name, closer.signal) : showList(main, closer.signal) };
    showPlace();
  }
  open.choose?.(path);
}

async function showPlace() {
  const site = await get("site", {}).catch(() => null); // The open view reports any error.
  if (site) document.getElementById("place").textContent = `${site.where} / ${site.namespace}`;
}

function showTheme() {
  const theme = localStorage.getItem("theme") ?? (systemIsDark.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  document.getElementById("theme").textContent = theme === "dark" ? "Light theme" : "Dark theme";
  dispatchEvent(new Event("themechange"));
}

document.getElementById("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  showTheme();
};
document.getElementById("keys").onclick = () => ask(document.getElementById("help"));
systemIsDark.onchange = showTheme;

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, textarea, select, dialog")) return;
  const control = main.querySelector(`[aria-keyshortcuts~="${CSS.escape(event.key)}"]`);
  if (event.key === "?") ask(document.getElementById("help"));
  else if (control?.matches("input")) control.focus();
  else if (control) control.dispatchEvent(new MouseEvent("click", { shiftKey: event.key === "F" }));
  else return;
  event.preventDefault();
});
addEventListener("hashchange", route);

showTheme();
route();
