/** The choice of the frame that is shown: a step of a run, with the button that plays it, or a mode. */

import { largestOf, sizeOf } from "./solutions.js";
import { byId, digitsFor, element, inUnit, shown } from "./text.js";

const PLAYING_TIME = [2000, 8000]; // the least and the most milliseconds for a whole run
const DIED_AWAY = 0.02;
const A_STEP = 60; // milliseconds

export class Player {
  /** `onMove` is called when another frame is chosen. */
  constructor(model, onMove) {
    this.model = model;
    this.onMove = onMove;
    this.last = (model.times?.length ?? 1) - 1;
    this.number = this.last;
    this.animation = 0;
    this.hasOpened = false;
    byId("timeline").hidden = !model.times;
    byId("mode-choice").hidden = model.modeCount < 2;
    byId("mode").append(...Array.from({ length: model.modeCount }, () => element("option")));
    byId("mode").addEventListener("change", (event) => this.moveTo(event.target.selectedIndex));
    byId("step").max = this.last;
    byId("step").addEventListener("input", (event) => this.stopAt(event.target.valueAsNumber));
    byId("play").addEventListener("click", () => (this.animation ? this.stopAt(this.number) : this.play()));
  }

  /** The page opens on a run's last step. If the solution has died away by then, it opens on the largest instead. */
  openOn(frames) {
    if (this.hasOpened || !this.model.times || frames.length <= this.number) return;
    const largest = largestOf(frames);
    if (sizeOf(frames[this.number]) < DIED_AWAY * sizeOf(largest)) this.number = largest.step;
    this.hasOpened = true;
  }

  moveTo(number) {
    this.hasOpened = true;
    if (number === this.number) return;
    this.number = number;
    this.onMove();
  }

  stopAt(number) {
    cancelAnimationFrame(this.animation);
    this.animation = 0;
    byId("play").textContent = "Play";
    this.moveTo(number);
  }

  stopNear(time) {
    const { times } = this.model;
    this.stopAt(times.reduce((best, own, i) => (Math.abs(own - time) < Math.abs(times[best] - time) ? i : best), 0));
  }

  play() {
    const duration = Math.min(Math.max(A_STEP * this.last, PLAYING_TIME[0]), PLAYING_TIME[1]);
    const [first, begun] = [this.number === this.last ? 0 : this.number, performance.now()];
    const tick = () => {
      const number = first + Math.floor(((performance.now() - begun) / duration) * (this.last + 1));
      if (number >= this.last) return this.stopAt(this.last);
      this.animation = requestAnimationFrame(tick);
      this.moveTo(number);
    };
    byId("play").textContent = "Pause";
    tick();
  }

  /** Say which frame is shown. Each mode is listed with its frequency, if that has a unit, or else its eigenvalue. */
  describe(frames) {
    const { times, timeUnit, modeCount, outputs } = this.model;
    if (times) {
      const time = `t = ${inUnit(shown(times[this.number], digitsFor([times[0], times.at(-1)], 5)), timeUnit)}`;
      byId("step").value = this.number;
      byId("step").setAttribute("aria-valuetext", time);
      byId("time").textContent = time;
      byId("results-when").textContent = `at ${time}`;
    } else if (modeCount) {
      const frequency = outputs.findIndex(({ name, unit }) => name === "frequency" && unit);
      const k = frequency >= 0 ? frequency : outputs.findIndex(({ name }) => name === "eigenvalue");
      Array.from(byId("mode").options).forEach((option, mode) => {
        const value = k >= 0 && frames[mode] ? inUnit(shown(frames[mode].outputs[k], 5), outputs[k].unit) : "";
        option.textContent = value ? `${mode}: ${frequency >= 0 ? "" : "λ = "}${value}` : mode;
      });
      byId("results-when").textContent = `of mode ${this.number}`;
    }
  }
}
