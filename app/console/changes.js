// The forms that change a factors model: one sets an item's attribute, and one records an event.

import { call, modelPath } from "./api.js";
import { byId, html, reporting } from "./dom.js";
import { id, text } from "./fields.js";

// Text needs no quotes. Anything else is JSON, and nothing at all clears the attribute.
function valueOf(typed, type) {
  if (!typed) return null;
  if (type === "text" || type === "date") return typed;
  try {
    const value = JSON.parse(typed);
    const isLost = typeof value === "number" && !(Math.abs(value) <= Number.MAX_SAFE_INTEGER);
    return isLost || (type === "list of text" && !Array.isArray(value)) ? typed : value;
  } catch {
    return typed;
  }
}

function form(model, label, fields, batchOf) {
  const send = reporting(async () => {
    const body = batchOf(...fields.map((field) => field.input.value));
    byId("changed").textContent = "";
    const { revision, skipped } = await call(modelPath(model, "changes"), { body });
    model.attributes = (await call(modelPath(model))).attributes; // The change may have added one.
    byId("changed").textContent = skipped ? "The model has no such item." : `Saved as revision ${revision}.`;
  });
  const inputs = html("div", { class: "fields" }, fields.map((field) => field.node));
  return html("form", { onsubmit: send }, inputs, html("div", { class: "buttons" }, html("button", {}, label)));
}

export function showChanges(model) {
  byId("changing").hidden = model.kind !== "factors";
  byId("changed").textContent = "";
  if (model.kind !== "factors") return byId("changes").replaceChildren();
  const pick = (label, set) => id(model, label, set, { preset: false });
  const edit = [pick("change", "item"), text("name", Object.keys(model.attributes)), text("value")];
  const event = [model.sizes.users ? pick("who", "user") : text("who"), pick("saw", "item")];
  byId("changes").replaceChildren(
    form(model, "Set the attribute", edit, (item, name, value) => ({
      items: [{ id: item, attributes: { [name]: valueOf(value, model.attributes[name]) } }],
    })),
    form(model, "Record the event", event, (user, item) => ({ events: [{ user, item }] })),
  );
}
