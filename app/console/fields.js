// The inputs of each query route. A field's `read` returns its part of the request.

import { call, modelPath } from "./api.js";
import { html } from "./dom.js";

const LIST_METHODS = ["diamond", "wedge", "dwedge", "ddiamond", "greedy", "basic"];
const WALK_METHODS = ["diamond", "wedge"];
const LINK_SCORES = ["common_neighbors", "adamic_adar", "resource_allocation", "jaccard"];
const ORDERS = ["largest", "magnitude"];

let made = 0;

function field(label, input, read, extra = []) {
  input.id = `field-${made++}`;
  const node = html("div", { class: input.placeholder && "wide" }, html("label", { for: input.id }, label), input, extra);
  return { node, input, read };
}

export function choice(name, values, label = name) {
  const select = html("select", {}, values.map((value) => html("option", {}, value)));
  return field(label, select, () => (select.selectedIndex ? { [name]: select.value } : {}));
}

export function number(name, attributes) {
  const input = html("input", { type: "number", min: 1, ...attributes });
  return field(name, input, () => (input.value ? { [name]: Number(input.value) } : {}));
}

export function text(name, suggestions = []) {
  const options = html("datalist", { id: `options-${made}` }, suggestions.map((value) => html("option", { value })));
  const input = html("input", { list: options.id, autocomplete: "off", spellcheck: "false" });
  return field(name, input, () => (input.value ? { [name]: input.value } : {}), options);
}

function flag(name, on, usual = false) {
  const input = html("input", { type: "checkbox", checked: on });
  return field(name, input, () => (input.checked === usual ? {} : { [name]: input.checked }));
}

function json(name, example) {
  const input = html("input", { placeholder: JSON.stringify(example), spellcheck: "false" });
  return field(`${name} (JSON)`, input, () => {
    try {
      return input.value.trim() ? { [name]: JSON.parse(input.value) } : {};
    } catch (error) {
      throw new Error(`${name} is not JSON: ${error.message}`);
    }
  });
}

// An id, with suggestions from a search of the model's ids and text attributes.
export function id(model, name, set, { preset = true, wrap = (value) => ({ [name]: value }) } = {}) {
  const options = html("datalist", { id: `options-${made}` });
  const input = html("input", { list: options.id, autocomplete: "off", spellcheck: "false" });
  async function suggest(first) {
    const text = input.value;
    const path = modelPath(model, `ids?${new URLSearchParams({ of: set, q: text })}`);
    const { matches } = await call(path).catch(() => ({ matches: [] }));
    if (input.value !== text) return;
    const describe = (match) => Object.values(match.attributes).flat().join(", ");
    options.replaceChildren(...matches.map((match) => html("option", { value: match.id }, describe(match))));
    if (first && preset && matches.length) input.value = matches[0].id;
  }
  input.addEventListener("input", () => suggest(false));
  suggest(true);
  return field(name, input, () => (input.value ? wrap(input.value) : {}), options);
}

// `types` maps the results' attributes to their types.
function whereExample(types) {
  const names = Object.keys(types);
  const numeric = names.find((name) => types[name] === "number");
  return numeric ? { [numeric]: { lt: 50 } } : { [names[0]]: { not: null } };
}

function filters(model, types = model.attributes) {
  const names = Object.keys(types);
  const diversity = number("diversity", { min: 0, max: 1, step: 0.1 });
  const popularity = model.sizes.seen ? [{ popularity: 0.1 }] : [];
  const tuning = model.kind === "factors" ? [diversity, number("recall", { min: 0.5, max: 1, step: 0.01 })] : [diversity];
  if (!names.length) return popularity.length ? [json("boost", popularity), ...tuning] : tuning;
  const where = whereExample(types);
  return [
    json("where", where),
    json("boost", [{ where, multiply: 1.2 }, ...popularity]),
    json("max_per", { [names[0]]: 2 }),
    ...tuning,
    flag("with_attributes", true),
  ];
}

function nodeFilters(model) {
  return Object.keys(model.attributes).length ? [json("where", whereExample(model.attributes)), flag("with_attributes", true)] : [];
}

function pairFilters(model) {
  const names = Object.keys(model.attributes);
  const groups = names.length ? [text("same", names), text("different", names)] : [];
  return [number("min_score", { min: null, step: "any" }), ...nodeFilters(model), ...groups];
}

// A field that is filled in takes the place of the id that the form suggests.
const instead = (input, replaced) => ({ ...input, read: () => (input.input.value.trim() ? { [replaced]: undefined, ...input.read() } : {}) });

// For each route that a model answers: its fields, its samplers if it searches, and the kind of job that does it in bulk.
export function routesOf(model) {
  const { kind, sizes } = model;
  const others = kind === "factors" ? ["euclidean"] : ["euclidean", "jaccard"];
  const distance = () => number("max_distance", { min: 0, step: "any" });
  const pairs = (...more) => ({
    fields: () => [...more, choice("metric", ["dot", "cosine", ...others]), choice("order", ORDERS), distance(), ...pairFilters(model)],
    methods: [...WALK_METHODS, "sketch"],
    job: "pairs",
  });
  const similar = (set) => ({
    fields: () => [
      id(model, "item", set),
      instead(json("items", ["one", { id: "other", weight: -0.5 }]), "item"),
      instead(json("vector", [0.1, 0.2]), "item"),
      ...(sizes.users ? [instead(id(model, "user", "user", { preset: false }), "item")] : []),
      ...(sizes.users ? [id(model, "viewer", "user", { preset: false })] : []),
      choice("metric", ["cosine", "dot", ...others]),
      distance(),
      ...filters(model, Object.keys(model.attributes).length ? model.attributes : model.user_attributes),
    ],
    methods: LIST_METHODS,
    job: "similar_all",
  });
  if (kind === "sparse") return { similar: similar("row"), pairs: pairs() };
  if (kind === "graph") {
    const scoring = () => [choice("score", LINK_SCORES), flag("explain", true)];
    return {
      links: { fields: () => [id(model, "node", "node"), ...scoring(), ...nodeFilters(model)], methods: WALK_METHODS, job: "links_all" },
      "links/top": { fields: () => [...scoring(), ...pairFilters(model)], methods: WALK_METHODS, job: "links_top" },
      pairs: pairs(),
      score: { fields: () => [json("pairs", [["one", "other"]]), choice("score", LINK_SCORES)] },
    };
  }
  if (kind === "tensor") {
    const mode = (name, at) => id(model, name, name, { preset: !at, wrap: (value) => ({ fixed: { [name]: value } }) });
    return { tuples: { fields: () => [...model.id_sets.map(mode), choice("order", ORDERS)], methods: WALK_METHODS, job: "tuples" } };
  }
  const recommend = () => [
    ...(sizes.users ? [id(model, "user", "user")] : []),
    id(model, "history", "item", { preset: !sizes.users, wrap: (value) => ({ history: [value] }) }),
    ...filters(model),
    flag("exclude_seen", true, true),
    flag("explain", sizes.seen > 0 || !sizes.users),
    choice("fallback", ["none", "popular", "bias"]),
  ];
  const audience = () => [
    id(model, "item", "item"),
    instead(json("vector", [0.1, 0.2]), "item"),
    ...filters(model, model.user_attributes),
    flag("exclude_seen", false),
  ];
  return {
    recommend: { fields: recommend, methods: LIST_METHODS, job: sizes.users && "recommend_all" },
    similar: similar("item"),
    ...(sizes.users && { audience: { fields: audience, methods: LIST_METHODS } }),
    pairs: sizes.users ? pairs(choice("between", ["user-item", "item-item", "user-user"])) : pairs(),
    ...(sizes.users && { score: { fields: () => [json("pairs", [["user", "item"]])] } }),
    lookup: { fields: () => [json("items", ["item"]), json("users", ["user"])] },
  };
}
