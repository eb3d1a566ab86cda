/** The choice of what is drawn, and the picture that follows from it for one frame. */

import { BodyView } from "./body.js";
import { colourScale } from "./colours.js";
import { componentCount, extended, Fields, NO_RANGE, placesOfCorners, scalarsOf, scalarValues } from "./fields.js";
import { GraphView } from "./graph.js";
import { sampled } from "./sampling.js";
import { largestOf } from "./solutions.js";
import { byId, digitsFor, element, inUnit, shown } from "./text.js";

const STEPS_FOR_A_SCALE = 8;
const ROUNDING = 1e-7; // a value below this share of the range is zero, as far as the picture can tell
const SHOWN_DISPLACEMENT = 0.1; // the share of the body's size by which it is first drawn moved

export class Pictures {
  /** `redraw` is called when the user chooses something else. */
  constructor(model, evaluator, redraw) {
    this.model = model;
    this.fields = new Fields(model, evaluator);
    this.displacement = model.fields.find(({ name }) => name === model.deform);
    const onPoint = (facet, shares) => this.showPointed(facet, shares);
    const xLabel = model.hasMesh ? inUnit("x", model.lengthUnit && `[${model.lengthUnit}]`) : "entry";
    this.views = { graph: new GraphView(xLabel, onPoint), body: new BodyView(onPoint) };
    byId("field").append(...model.fields.map(({ name }) => element("option", {}, name)));
    byId("field").selectedIndex = model.fields.findIndex(({ name }) => name === model.firstField);
    byId("field-choice").hidden = model.fields.length < 2;
    byId("field").addEventListener("change", () => this.chooseField());
    byId("component").addEventListener("change", () => this.forgetScale());
    for (const id of ["field", "component", "deform", "lock"]) byId(id).addEventListener("change", redraw);
    this.chooseField();
  }

  chooseField() {
    this.field = this.model.fields[byId("field").selectedIndex];
    this.scalars = scalarsOf(this.field);
    const isGraph = this.model.meshes[this.field.mesh].dimension === 1;
    this.view = isGraph ? this.views.graph : this.views.body;
    byId("component").replaceChildren(...this.scalars.map(({ name }) => element("option", {}, name)));
    byId("component-choice").hidden = this.scalars.length < 2;
    byId("deform-choice").hidden = isGraph || this.displacement?.mesh !== this.field.mesh;
    byId("graph").hidden = !isGraph;
    for (const id of ["picture", "zoom", "marker"]) byId(id).hidden = isGraph;
    this.forgetScale();
  }

  forgetScale() {
    this.range = null;
    this.ofRun = null;
  }

  /** Return the arrays of which the chosen scalar is made. They last until another frame is computed. */
  componentsIn(frame) {
    this.fields.visit(frame);
    const arrays = this.fields.values(this.field);
    return this.scalars[byId("component").selectedIndex].arrays.map((k) => arrays[k]);
  }

  valuesIn(frame) {
    return scalarValues(this.componentsIn(frame));
  }

  /** Return a few steps of a run, among them the one of the largest coordinates. Their range then holds for all. */
  someSteps(frames) {
    const largest = largestOf(frames);
    const stride = Math.ceil(frames.length / STEPS_FOR_A_SCALE);
    return frames.filter((frame, i) => frame === largest || i % stride === 0 || i === frames.length - 1);
  }

  /** Draw one of the frames of some solutions. */
  show({ frames, isComplete }, frame) {
    const mesh = this.model.meshes[this.field.mesh];
    const places = placesOfCorners(mesh, this.field.place);
    const isNewRun = this.model.times && isComplete && this.ofRun?.frames !== frames;
    if (isNewRun) {
      const steps = this.someSteps(frames);
      this.ofRun = {
        frames,
        steps,
        range: steps.reduce((sum, own) => extended(sum, this.valuesIn(own), places), NO_RANGE),
      };
    }
    const run = this.ofRun?.frames === frames ? this.ofRun : { steps: [frame], range: NO_RANGE };
    const isDeformed = !byId("deform-choice").hidden && byId("deform").checked;
    if (isDeformed) this.fitDisplacement(mesh, run);
    const components = this.componentsIn(frame);
    const values = scalarValues(components);
    run.range = extended(run.range, values, places);
    if (!(this.range && byId("lock").checked)) this.range = run.range;
    const positions = this.fields.positions(mesh).slice();
    const scalar = this.scalars[byId("component").selectedIndex];
    this.picture = {
      mesh,
      components,
      values,
      place: this.field.place,
      places,
      positions,
      drawnAt: isDeformed ? this.deformed(mesh, positions) : positions,
      hasMoved: isDeformed || mesh.motion !== null,
      range: this.range,
      scale: colourScale(this.range),
      title: scalar.name ? `${this.field.name}, ${scalar.name}` : this.field.name,
      unit: this.field.unit,
    };
    this.view.show(this.picture);
  }

  /** Return the displacement along each axis, at the nodes that are drawn. */
  moves(mesh) {
    const nodes = placesOfCorners(mesh, "node");
    const places = placesOfCorners(mesh, this.displacement.place);
    const arrays = this.fields
      .values(this.displacement)
      .slice(0, Math.min(componentCount(this.displacement), mesh.dimension));
    return arrays.map((array) => {
      const result = new Float64Array(mesh.nodeCount);
      for (let k = 0; k < nodes.length; k++) result[nodes[k]] = array[places[k]];
      return result;
    });
  }

  /** Choose the factor on the displacement. It stays while the result can be seen, so that changes of size show. */
  fitDisplacement(mesh, run) {
    const largest = (arrays) => Math.max(...arrays.flatMap((array) => extended([0, 0], array).map(Math.abs)));
    run.displacement ??= Math.max(
      ...run.steps.map((frame) => {
        this.fields.visit(frame);
        return largest(this.moves(mesh));
      }),
    );
    const positions = this.fields.positions(mesh);
    const extents = Array.from({ length: mesh.dimension }, (_, axis) => {
      const [least, most] = extended(NO_RANGE, positions.subarray(axis * mesh.nodeCount, (axis + 1) * mesh.nodeCount));
      return most - least;
    });
    const fitting = (SHOWN_DISPLACEMENT * Math.max(...extents)) / run.displacement;
    const stays = this.factor <= 2.5 * fitting && this.factor >= fitting / 10;
    if (!stays && Number.isFinite(fitting)) {
      this.factor = fitting > 0.4 && fitting < 3 ? 1 : Number(fitting.toPrecision(1));
    }
    byId("factor").textContent = `${shown(this.factor ?? 1)} × ${this.displacement.name}`;
  }

  deformed(mesh, positions) {
    const result = positions.slice();
    this.moves(mesh).forEach((moves, axis) => {
      for (let i = 0; i < moves.length; i++) result[axis * moves.length + i] += (this.factor ?? 1) * moves[i];
    });
    return result;
  }

  showPointed(facet, shares) {
    const { title, unit, range } = this.picture;
    const readout = byId("pointed");
    readout.hidden = facet === null;
    if (facet === null) return;
    const { position, value } = sampled(this.picture, facet, shares);
    const size = Math.max(...position.map(Math.abs));
    const where = inUnit(
      `(${position.map((x) => shown(Math.abs(x) < ROUNDING * size ? 0 : x, 4)).join(", ")})`,
      this.model.lengthUnit,
    );
    const rounded = Math.abs(value) < ROUNDING * (range[1] - range[0]) ? 0 : value;
    readout.textContent = `${title} = ${inUnit(shown(rounded, digitsFor(range, 4)), unit)} at ${where}`;
    Object.assign(readout.dataset, { value, position });
  }
}
