/** The frames of the model at one point: its one solution, its modes, or the steps of its run. */

const SLICE = 40; // the milliseconds of a long run after which the page answers the user again

export class Solutions {
  constructor(model, evaluator) {
    this.model = model;
    this.evaluator = evaluator;
    /** Each frame has its coordinates `y`, its `outputs`, and in a time loop its `step`. */
    this.frames = [];
    this.failure = null;
    this.isComplete = false;
    this.timer = 0;
  }

  /** Solve for some values of the variables. `onProgress` is called after each slice of the work. */
  compute(values, onProgress) {
    clearTimeout(this.timer);
    this.frames = [];
    this.failure = null;
    const proceed = (work) => {
      try {
        work();
      } catch (error) {
        this.failure = error.message;
      }
      this.isComplete = this.failure !== null || this.frames.length >= (this.model.times?.length ?? 0);
      if (!this.isComplete) this.timer = setTimeout(() => proceed(() => this.makeSteps()));
      onProgress();
    };
    proceed(() => {
      this.evaluator.start(values);
      if (this.model.times) this.makeSteps();
      else this.collectModes();
    });
  }

  collectModes() {
    const count = Math.max(this.model.modeCount, 1);
    const outputs = this.evaluator.outputs();
    for (let mode = 0; mode < count; mode++) {
      this.frames.push({ y: this.evaluator.coordinates(mode), outputs: outputs.filter((_, i) => i % count === mode) });
    }
  }

  makeSteps() {
    const { evaluator, frames } = this;
    const deadline = performance.now() + SLICE;
    while (frames.length < this.model.times.length && performance.now() < deadline) {
      evaluator.step();
      frames.push({ y: evaluator.coordinates(), outputs: evaluator.outputs(), step: frames.length });
    }
  }
}

/** Return the norm of a frame's coordinates, which is about that of its solution. */
export function sizeOf({ y }) {
  return Math.sqrt(y.reduce((sum, part) => sum + part * part, 0));
}

export function largestOf(frames) {
  const sizes = frames.map(sizeOf);
  return frames[sizes.reduce((best, size, i) => (size > sizes[best] ? i : best), 0)];
}
