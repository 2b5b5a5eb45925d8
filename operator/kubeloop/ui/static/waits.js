// The card with the open waits. Each form is built once, so that an update never disturbs what someone is typing.

import { post } from "./api.js";
import { h, toast, update } from "./dom.js";
import { fieldsFor } from "./fields.js";
import { number, sentence } from "./format.js";
import { icon } from "./phases.js";

export function waitsCard(name) {
  const [title, list, more] = [h("h2"), h("div"), h("small")];
  const element = h(
    "section.card.waits",
    { "aria-label": "Open waits", hidden: true },
    h("header", {}, title, more),
    list,
  );
  const forms = new Map();
  let chosen = "";

  return {
    element,
    show({ waits, waitCount }, path) {
      const hadFocus = element.contains(document.activeElement);
      for (const [id, form] of forms) {
        if (waits.some((wait) => wait.id === id)) continue;
        form.remove();
        forms.delete(id);
      }
      for (const wait of waits) {
        const isNew = !forms.has(wait.id);
        if (isNew) forms.set(wait.id, list.appendChild(waitForm(name, wait)));
        const isChosen = `${wait.step}.`.startsWith(`${path}.`) && (isNew || path !== chosen);
        if (isChosen || (isNew && forms.size === 1)) forms.get(wait.id).open = true;
      }
      chosen = path;
      element.hidden = !waitCount;
      update(title, waitCount === 1 ? "Waiting for an answer" : `Waiting for ${number(waitCount)} answers`);
      update(more, waitCount > waits.length && "The oldest are here. Choose any other in the grid.");
      // Never move the focus to a button, or a second Enter could answer the next wait.
      if (hadFocus && !element.contains(document.activeElement)) {
        (list.querySelector("summary") ?? element.closest("main")).focus({ preventScroll: true });
      }
    },
  };
}

/** Escapes the characters that reorder text, so that the data a person reads is the data they approve. */
function shown(data) {
  const text = typeof data === "string" ? data : JSON.stringify(data, null, 2);
  return text.replace(/[\u202a-\u202e\u2066-\u2069]/g, (mark) => `\\u${mark.charCodeAt(0).toString(16)}`);
}

function waitForm(name, wait) {
  const fields = fieldsFor(wait);
  const comment = h("input", { placeholder: "Comment (optional)", "aria-label": "Comment", maxlength: 1024 });
  const verdict = h("p.verdict", { role: "alert" });

  async function send(reject) {
    if (form.ariaBusy) return;
    [form.ariaBusy, verdict.textContent] = ["true", ""];
    try {
      const data = reject ? undefined : fields?.read();
      const { phase, message } = await post(`runs/${name}/answer`, {
        id: wait.id,
        reject,
        data,
        comment: comment.value,
      });
      if (phase === "Accepted") toast(message);
      else verdict.textContent = sentence(message);
    } catch (error) {
      verdict.textContent = sentence(error.message);
    }
    form.ariaBusy = null;
  }

  const onsubmit = (event) => {
    event.preventDefault();
    send(false);
  };
  // Enter would submit the form and approve the wait, though the comment may be a reason to reject it.
  comment.onkeydown = (event) => void (event.key === "Enter" && event.preventDefault());
  const form = h(
    "form",
    { onsubmit, "aria-label": wait.step },
    wait.data !== undefined && h("pre", { tabindex: 0 }, shown(wait.data)),
    fields?.element,
    verdict,
    h(
      "div.row",
      {},
      comment,
      h("button.primary", {}, wait.for === "approval" ? "Approve" : "Send"),
      h("button", { type: "button", onclick: () => send(true) }, "Reject"),
    ),
  );
  const summary = h(
    "summary",
    {},
    icon("Waiting"),
    h("code", {}, wait.step),
    h("span.prompt", {}, wait.prompt),
    h("small", {}, wait.for),
  );
  return h("details", {}, summary, form);
}
