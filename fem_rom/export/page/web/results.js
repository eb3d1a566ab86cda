/** The outputs: their values in the frame that is shown, and their curves over a run. */

import { Chart } from "./chart.js";
import { extended, NO_RANGE } from "./fields.js";
import { byId, element, inUnit, labelled, shown } from "./text.js";

export class Results {
  /** `goTo` gets the time at which a user clicks on a curve. */
  constructor(model, goTo) {
    this.model = model;
    this.values = model.outputs.map(({ name }) => element("output", { "aria-label": name, "aria-live": "off" }));
    byId("outputs").append(...model.outputs.map((output, i) => this.row(output, this.values[i])));
    byId("results").hidden = !model.outputs.length;
    byId("histories").hidden = !(model.times && model.outputs.length);
    this.charts = model.times ? model.outputs.map((output) => this.history(output, goTo)) : [];
  }

  row({ name, unit, description, error }, value) {
    const note = (text) => (text ? [element("small", {}, text)] : []);
    const inItsUnit = unit ? [" ", element("span", { class: "unit" }, unit)] : [];
    const term = element("dt", {}, name, ...note(description));
    return element("div", {}, term, element("dd", {}, value, ...inItsUnit, ...note(error && `± ${shown(error, 2)}`)));
  }

  history({ name, unit, description }, goTo) {
    const plot = element("div", { class: "history" });
    const title = element("h2", {}, ...labelled(name, unit), " ", element("small", {}, description));
    byId("histories").append(element("figure", { class: "card" }, title, plot));
    const chart = new Chart(plot, inUnit("time", this.model.timeUnit && `[${this.model.timeUnit}]`));
    plot.addEventListener("click", (event) => goTo(chart.fromX(event.clientX - plot.getBoundingClientRect().left)));
    return chart;
  }

  drawCurves(frames) {
    const { times, outputs } = this.model;
    this.charts.forEach((chart, i) => {
      const values = Float64Array.from(frames, (frame) => frame.outputs[i]);
      chart.draw(`History of ${outputs[i].name}`, times, values, [times[0], times.at(-1)], extended(NO_RANGE, values));
    });
  }

  /** Show the values in a frame, or none if it has not been computed. */
  show(frame) {
    this.values.forEach((output, i) => {
      const value = frame ? frame.outputs[i] : NaN;
      output.textContent = frame ? shown(value) : "–";
      output.dataset.value = value;
      this.charts[i]?.mark(this.model.times[frame?.step], value);
    });
  }
}
