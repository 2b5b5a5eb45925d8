// Makes form fields from a JSON Schema. A value with no simple control is typed as JSON. The engine makes the final
// check against the schema.
// A field's `read()` returns JSON text, so that numbers keep their digits, or undefined if the field is empty.

import { h } from "./dom.js";

const isMap = (value) =>
  value !== null && typeof value === "object" && !Array.isArray(value) && !JSON.isRawJSON?.(value);
const own = (map, name) => (isMap(map) && Object.hasOwn(map, name) ? map[name] : undefined);
let lastId = 0;

/** The form for a wait's data, or null if the wait takes no data. */
export function fieldsFor(wait) {
  const schema = isMap(wait.schema) ? wait.schema : null;
  if (wait.editable?.length) {
    const properties = wait.editable.map((name) => [
      name,
      own(schema?.properties, name) ?? schemaLike(own(wait.data, name)),
    ]);
    return group({ ...schema, properties: Object.fromEntries(properties) }, wait.data, true);
  }
  const required = wait.for === "tool-input" || (wait.for === "local-execution" && schema !== null);
  if (!schema && !required && wait.for !== "local-execution") return null;
  return hasFields(schema) ? group(schema, undefined, required) : field("Data", schema ?? {}, undefined, required);
}

const hasFields = (schema) => isMap(schema?.properties) && Object.keys(schema.properties).length > 0;

function schemaLike(value) {
  return ["string", "number", "boolean"].includes(typeof value) ? { type: typeof value } : {};
}

function group(schema, value, required) {
  const needed = Array.isArray(schema.required) ? schema.required : [];
  // A stored schema has its keys sorted, so the list of required names is the only order that its author gave.
  const rank = ([name]) => (needed.includes(name) ? needed.indexOf(name) : needed.length);
  const fields = Object.entries(schema.properties)
    .sort((a, b) => rank(a) - rank(b))
    .map(([name, inner]) => [
      name,
      field(name, isMap(inner) ? inner : {}, own(value ?? schema.default, name), required && needed.includes(name)),
    ]);
  return {
    element: h(
      "div.fields",
      {},
      fields.map(([, { element }]) => element),
    ),
    read() {
      const given = fields.map(([name, { read }]) => [name, read()]).filter(([, json]) => json !== undefined);
      return given.length || required
        ? `{${given.map(([name, json]) => `${JSON.stringify(name)}:${json}`)}}`
        : undefined;
    },
  };
}

function field(name, schema, given, required) {
  const title = typeof schema.title === "string" ? schema.title : name;
  if (hasFields(schema)) {
    const { element, read } = group(schema, given, required);
    return { element: h("fieldset", {}, h("legend", {}, title), element), read };
  }
  const [control, read, kind] = controlFor(schema, given ?? schema.default, required);
  const hint = [schema.description, kind].filter((text) => typeof text === "string").join(" · ");
  const id = (control.id = `field-${++lastId}`);
  control.required = required;
  if (hint) control.setAttribute("aria-describedby", `${id}-hint`);
  const label = h("label", { for: id }, title, required && h("span.muted", { "aria-hidden": "true" }, " *"));
  return { element: h("div.field", {}, label, control, hint && h("small", { id: `${id}-hint` }, hint)), read };
}

function controlFor(schema, value, required) {
  const options = Array.isArray(schema.enum) ? schema.enum : schema.type === "boolean" ? [true, false] : null;
  if (options) {
    const option = (each) =>
      h(
        "option",
        { value: JSON.stringify(each), selected: each === value },
        typeof each === "string" ? each : JSON.stringify(each),
      );
    const select = h("select", {}, h("option", { value: "" }, required ? "Choose" : "Not set"), options.map(option));
    return [select, () => select.value || undefined];
  }
  if (schema.type === "string") {
    const input = h(String(value).includes("\n") ? "textarea" : "input", {
      minlength: schema.minLength,
      maxlength: schema.maxLength,
    });
    input.value = value ?? "";
    const read = () => (input.value || value != null ? JSON.stringify(input.value) : undefined);
    return [input, read, schema.pattern && `matches ${schema.pattern}`];
  }
  if (schema.type === "integer" || schema.type === "number") {
    const input = h("input", { type: "number", min: schema.minimum, max: schema.maximum, step: "any" });
    input.value = JSON.stringify(value) ?? "";
    return [
      input,
      () => (/^-?[1-9]\d*$/.test(input.value) ? input.value : input.value ? String(input.valueAsNumber) : undefined),
    ];
  }
  const area = h("textarea.json", {
    rows: 2,
    spellcheck: "false",
    oninput: () => area.setCustomValidity(faultIn(area.value)),
  });
  area.value = JSON.stringify(value, null, 2) ?? "";
  return [
    area,
    () => area.value.trim() || undefined,
    typeof schema.type === "string" ? `a JSON ${schema.type}` : "JSON",
  ];
}

function faultIn(text) {
  try {
    if (text.trim()) JSON.parse(text);
    return "";
  } catch {
    return 'This must be JSON, such as "text", 3, [1, 2] or {"a": 1}.';
  }
}
