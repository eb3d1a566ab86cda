/** Numbers as text, and elements. A user's words only ever become text nodes. */

export function byId(id) {
  return document.getElementById(id);
}

export function withAttributes(target, attributes) {
  for (const [name, value] of Object.entries(attributes)) target.setAttribute(name, value);
  return target;
}

export function element(tag, attributes = {}, ...children) {
  const result = withAttributes(document.createElement(tag), attributes);
  result.append(...children);
  return result;
}

export function shown(value, digits = 6) {
  if (!Number.isFinite(value)) return "no value";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return isPlain ? String(rounded) : rounded.toExponential().replace("e+", "e");
}

/** Return the digits with which numbers in a range can be told apart, if a range from zero needs `usual`. */
export function digitsFor([least, most], usual) {
  const ratio = Math.max(Math.abs(least), Math.abs(most)) / (most - least);
  return Number.isFinite(ratio) && ratio > 1 ? Math.min(usual + Math.round(Math.log10(ratio)), 12) : usual;
}

export function inUnit(text, unit) {
  return unit ? `${text} ${unit}` : text;
}

/** Return the nodes for a name with any unit. */
export function labelled(name, unit) {
  return unit ? [name, " ", element("span", { class: "unit" }, `[${unit}]`)] : [name];
}
