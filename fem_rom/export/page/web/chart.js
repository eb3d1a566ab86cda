/** A curve over labelled axes: a history, or a field on a line. */

import { byId, digitsFor, shown, withAttributes } from "./text.js";

const MARGIN = { top: 8, right: 14, bottom: 36 };
const LETTER_WIDTH = 7;
// Taking the namespace from an element keeps the page free of anything that looks like a link to a mail filter.
const SVG = byId("blank").namespaceURI;

function svgElement(tag, attributes = {}, ...children) {
  const result = withAttributes(document.createElementNS(SVG, tag), attributes);
  result.append(...children);
  return result;
}

/** Return a range that is not empty, and about `count` round numbers in it. */
function axisFor([least, most], count) {
  const size = Math.max(Math.abs(least), Math.abs(most));
  if (!(most >= least)) return axisFor([0, 1], count);
  if (most - least <= 1e-10 * size) return axisFor([least - (size || 1) / 10, most + (size || 1) / 10], count);
  const rough = (most - least) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.8 * rough);
  const ticks = [];
  for (let k = Math.ceil(least / step); k * step <= most; k++) ticks.push(k * step);
  return { least, most, ticks, texts: ticks.map((tick) => shown(tick, digitsFor([least, most], 4))) };
}

export class Chart {
  constructor(container, xLabel) {
    this.svg = container.appendChild(svgElement("svg", { class: "chart", role: "img" }));
    this.xLabel = xLabel;
    this.cursor = svgElement("circle", { class: "cursor", r: 5, visibility: "hidden" });
  }

  /** Draw the points (xs[i], ys[i]). A line begins anew at every `period`-th point, and after any that has no value. */
  draw(title, xs, ys, xRange, yRange, period = Infinity) {
    const { width, height } = this.svg.getBoundingClientRect();
    const room = (yRange[1] - yRange[0]) / 25;
    const yAxis = axisFor([yRange[0] - room, yRange[1] + room], Math.max(height / 55, 3));
    const left = 12 + LETTER_WIDTH * Math.max(3, ...yAxis.texts.map((text) => text.length));
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const xAxis = axisFor(xRange, Math.max((right - left) / 90, 3));
    this.toX = (x) => left + ((x - xAxis.least) / (xAxis.most - xAxis.least)) * (right - left);
    this.fromX = (pixel) => xAxis.least + ((pixel - left) / (right - left)) * (xAxis.most - xAxis.least);
    this.toY = (y) => bottom - ((y - yAxis.least) / (yAxis.most - yAxis.least)) * (bottom - MARGIN.top);
    const label = (text, x, y, anchor) => svgElement("text", { x, y, "text-anchor": anchor }, text);
    const grid = [
      ...xAxis.ticks.map((x) => `M${this.toX(x)} ${MARGIN.top}V${bottom}`),
      ...yAxis.ticks.map((y) => `M${left} ${this.toY(y)}H${right}`),
    ];
    this.svg.setAttribute("aria-label", title);
    this.svg.replaceChildren(
      svgElement("path", { class: "grid", d: grid.join("") }),
      ...xAxis.ticks.map((x, i) => label(xAxis.texts[i], this.toX(x), bottom + 15, "middle")),
      ...yAxis.ticks.map((y, i) => label(yAxis.texts[i], left - 6, this.toY(y) + 4, "end")),
      label(this.xLabel, (left + right) / 2, height - 4, "middle"),
      svgElement("path", { class: "curve", d: this.path(xs, ys, period) }),
      this.cursor,
    );
  }

  /** Points that fall on the one before are left out, so a long curve stays quick. */
  path(xs, ys, period) {
    const commands = [];
    let last = null;
    for (let i = 0; i < ys.length; i++) {
      const point = Number.isFinite(ys[i]) ? `${this.toX(xs[i]).toFixed(1)} ${this.toY(ys[i]).toFixed(1)}` : null;
      if (point && point !== last) commands.push((last && i % period ? "L" : "M") + point);
      last = point;
    }
    return commands.join("");
  }

  /** Colour the curve that has been drawn by its height, on a scale of colours.js. */
  colour({ least, most, stops }) {
    const ends = { x1: 0, x2: 0, y1: this.toY(least), y2: this.toY(most), gradientUnits: "userSpaceOnUse" };
    const colours = stops.map((stop, i) => svgElement("stop", { offset: i / (stops.length - 1), "stop-color": stop }));
    const curve = this.svg.querySelector(".curve");
    const coloured = withAttributes(curve.cloneNode(), { class: "coloured", stroke: "url(#by-height)" });
    curve.classList.add("under-colours");
    curve.after(svgElement("linearGradient", { id: "by-height", ...ends }, ...colours), coloured);
  }

  mark(x, y) {
    const isShown = Number.isFinite(y);
    withAttributes(this.cursor, isShown ? { cx: this.toX(x), cy: this.toY(y) } : {});
    this.cursor.setAttribute("visibility", isShown ? "visible" : "hidden");
  }
}
