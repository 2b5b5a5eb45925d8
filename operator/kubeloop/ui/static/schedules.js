// The table of CronWorkflows, which stands above the list of runs.

import { get, post, repeat } from "./api.js";
import { h, tableOf, toast, update } from "./dom.js";
import { ago, clock, duration, epoch, linkTo, now } from "./format.js";
import { badge } from "./phases.js";

const COLUMNS = ["Name", "Schedule", "Next", "Last result", "Last success", "Message", "Actions"];

/** Returns an element that keeps itself up to date, and is empty while there are no CronWorkflows. */
export function schedules(signal) {
  const section = h("section", { "aria-label": "Schedules" });

  async function draw() {
    const found = await get("schedules", {}, signal);
    const rows = found.map((schedule) => row(schedule, draw));
    const table = h("div.card.scrolls", {}, tableOf(COLUMNS, rows));
    update(section, found.length > 0 && [h("div.row.heading", {}, h("h1", {}, "Schedules")), table]);
  }

  repeat(signal, 2, draw);
  return section;
}

const when = (time) => (time > now() ? `in ${duration(time - now())}` : ago(time));

function row(schedule, redraw) {
  const { name, nextScheduleTime, lastSuccessfulTime, lastResult, suspended } = schedule;
  const [next, success] = [nextScheduleTime, lastSuccessfulTime].map((time) => time && epoch(time));

  function button(label, verb) {
    async function onclick() {
      const reply = await post(`schedules/${name}/${verb}`).catch((error) => ({ warning: error.message }));
      if (reply.warning) toast(reply.warning);
      if (reply.started) location.hash = linkTo(reply.started);
      else await redraw();
    }
    return h("button", { onclick, "aria-label": `${label}: ${name}` }, label);
  }

  return h(
    "tr",
    {},
    h("th", { scope: "row" }, name),
    h("td", {}, schedule.schedule),
    h("td.muted", { title: next && clock(next) }, suspended ? badge("Suspended") : next && when(next)),
    h("td", { title: lastResult?.workflow }, lastResult && badge(lastResult.phase)),
    h("td.muted", { title: success && clock(success) }, success && ago(success)),
    h("td.muted.message", { title: schedule.message }, schedule.message),
    h("td", {}, button("Run now", "run"), " ", suspended ? button("Resume", "resume") : button("Suspend", "suspend")),
  );
}
