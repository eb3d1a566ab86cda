/** The picture of a field on a line, as a graph. */

import { Chart } from "./chart.js";
import { showColourBar } from "./colours.js";
import { extended, NO_RANGE, placesOfCorners } from "./fields.js";
import { byId } from "./text.js";

export class GraphView {
  /** `onPoint` gets the segment under the pointer, or null; and the shares of its ends there. */
  constructor(xLabel, onPoint) {
    const container = byId("graph");
    this.chart = new Chart(container, xLabel);
    this.onPoint = onPoint;
    this.x = null;
    container.tabIndex = 0;
    for (const type of ["pointerdown", "pointermove"]) {
      container.addEventListener(type, (event) => {
        this.pointAt(this.chart.fromX(event.clientX - container.getBoundingClientRect().left));
      });
    }
    container.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.pointAt(null));
    container.addEventListener("keydown", (event) => {
      const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      const [least, most] = this.extent;
      if (!direction) return;
      event.preventDefault();
      this.pointAt(
        Math.min(Math.max((this.x ?? (least + most) / 2) + (direction * (most - least)) / 100, least), most),
      );
    });
  }

  /** Show a picture, as `Pictures` makes it. */
  show({ mesh, positions, values, places, range, scale, title, unit }) {
    this.xs = Float64Array.from(placesOfCorners(mesh, "node"), (node) => positions[node]);
    this.ys = Float64Array.from(places, (place) => values[place]);
    this.extent = extended(NO_RANGE, this.xs);
    this.chart.draw(`Graph of ${title}`, this.xs, this.ys, this.extent, range, 2);
    this.chart.colour(scale);
    showColourBar(scale, title, unit);
    byId("hint").textContent = "Point, or use the arrow keys, for a value.";
    this.pointAt(this.x);
  }

  pointAt(x) {
    const { xs, ys } = this;
    const first = x === null ? -1 : xs.findIndex((start, k) => k % 2 === 0 && (x - start) * (x - xs[k + 1]) <= 0);
    const share = (x - xs[first]) / (xs[first + 1] - xs[first]) || 0;
    const value = ys[first] + share * (ys[first + 1] - ys[first]);
    this.x = x;
    this.chart.mark(x, value);
    this.onPoint(first < 0 ? null : first / 2, [1 - share, share]);
  }
}
