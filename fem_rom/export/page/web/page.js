/** The page: it reads the model, makes the controls, and shows the results whenever one of those changes. */

import { controlFor } from "./controls.js";
import { Evaluator } from "./evaluator.js";
import { Pictures } from "./pictures.js";
import { Player } from "./player.js";
import { Results } from "./results.js";
import { Solutions } from "./solutions.js";
import { byId, shown } from "./text.js";
import { unpacked } from "./unpacking.js";

function showText(id, text) {
  byId(id).textContent = text ?? "";
  byId(id).hidden = !text;
}

function describeModel({ description, error, size, rank, rounding }) {
  const counted = (number) => number.toLocaleString("en-US");
  showText("description", description.replace(/(?<!\n)\n(?![\n*-])/g, " "));
  showText("accuracy", error === null ? "Error not known" : `Estimated relative error: ${shown(error, 2)}`);
  const about = [
    `This page solves a reduced model in your browser, with ${counted(rank)} basis vectors for ${counted(size)} unknowns.`,
    error === null
      ? "It was made from data alone, so its error is not known."
      : "Its error is relative to the full model's solution, and is the largest that was found over all of the ranges.",
    rounding && `The pictures, but not the outputs, are rounded to about ${shown(rounding)} of the field's variation.`,
    "Made with fem_rom.",
  ];
  showText("about", about.filter(Boolean).join(" "));
}

class Page {
  constructor(model, evaluator) {
    this.main = document.querySelector("main");
    this.values = model.variables.map(({ start }) => start);
    this.solutions = new Solutions(model, evaluator);
    this.player = new Player(model, () => this.showFrame());
    this.results = new Results(model, (time) => this.player.stopNear(time));
    this.pictures = model.fields.length ? new Pictures(model, evaluator, () => this.showFrame()) : null;
    if (!this.pictures) this.leaveOutPicture(model);
    model.variables.forEach((variable, i) => {
      const section = byId(`${variable.role}s`);
      section.hidden = false;
      section.append(controlFor(variable, `variable-${i}`, (value) => this.set(i, value)));
    });
    describeModel(model);
    this.compute();
    this.main.classList.add("is-ready");
    new ResizeObserver(() => this.showRun()).observe(this.main);
  }

  leaveOutPicture(model) {
    const parts = [
      "field-choice",
      "component-choice",
      "deform-choice",
      "lock-choice",
      "frame",
      "under-frame",
      "colour-bar",
    ];
    for (const id of parts) byId(id).hidden = true;
    byId("stage").hidden = !model.times && model.modeCount < 2;
    this.main.classList.add("has-no-picture");
  }

  set(number, value) {
    this.values[number] = value;
    this.compute();
  }

  compute() {
    this.solutions.compute(this.values, () => this.showRun());
  }

  showRun() {
    const { frames, failure, isComplete } = this.solutions;
    showText("failure", failure && (frames.length ? `The run ends after ${frames.length} steps. ${failure}` : failure));
    if (isComplete) this.player.openOn(frames);
    this.results.drawCurves(frames);
    this.showFrame();
    this.main.setAttribute("aria-busy", !isComplete);
  }

  showFrame() {
    const { frames, failure } = this.solutions;
    const frame = frames[this.player.number];
    this.player.describe(frames);
    this.results.show(frame);
    this.main.classList.toggle("has-failed", Boolean(failure) && !frame);
    if (frame) this.pictures?.show(this.solutions, frame);
  }
}

async function openPage() {
  const model = await unpacked(JSON.parse(byId("model").textContent));
  return new Page(model, await Evaluator.of(model));
}

// The page is there for scripts too, such as a benchmark.
globalThis.page = openPage().catch((error) => {
  showText("failure", `This page cannot run here. It needs a browser from 2023 or later. (${error.message})`);
});
