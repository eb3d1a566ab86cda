/** The values of fields and the positions of nodes, which the evaluator computes in the store that drawing.py lays out. */

export class Fields {
  constructor(model, evaluator) {
    this.model = model;
    this.evaluator = evaluator;
    this.store = evaluator.reserve(8 * model.storeSize);
    // A complex system has two real coordinates for each of its own.
    this.y = evaluator.reserve(16 * model.rank);
    this.cells = model.meshes.map((mesh) => evaluator.hold(mesh.cells));
    for (const expansion of model.expansions) expansion.vectors = expansion.vectors.map((own) => evaluator.hold(own));
    for (const { offset, values } of model.constants) this.stretch(offset, values.length).set(values);
    this.frame = null;
    this.expanded = new Set();
  }

  stretch(offset, size) {
    return this.evaluator.reals(this.store + 8 * offset, size);
  }

  /** Choose the frame of which the values are computed. */
  visit(frame) {
    const { evaluator } = this;
    if (frame.step !== undefined) evaluator.wasm.revisit(evaluator.memory, frame.step);
    if (frame === this.frame) return;
    this.frame = frame;
    this.expanded.clear();
    evaluator.reals(this.y, frame.y.length).set(frame.y);
  }

  /** Compute an expansion, added to the values at the offset `base` if there is one. */
  expand(number, base) {
    if (this.expanded.has(number)) return;
    const { evaluator } = this;
    const { offset, size, vectors } = this.model.expansions[number];
    if (base === undefined) this.stretch(offset, size).fill(0);
    else this.stretch(offset, size).set(this.stretch(base, size));
    evaluator.wasm.expand(evaluator.memory, number, vectors[evaluator.piece], this.y, this.store);
    this.expanded.add(number);
  }

  /** Return the coordinates of a mesh's nodes, one axis after another. */
  positions(mesh) {
    if (mesh.motion) this.expand(mesh.motion.expansions[0], mesh.atRest);
    return this.stretch(mesh.motion?.offset ?? mesh.atRest, mesh.dimension * mesh.nodeCount);
  }

  /** Return a field's values as an array for each part and component in turn. They last until the next frame. */
  values(field) {
    const { evaluator } = this;
    const mesh = this.model.meshes[field.mesh];
    for (const number of field.expansions) this.expand(number);
    if (field.formula !== undefined) {
      this.positions(mesh);
      evaluator.wasm.derive(evaluator.memory, field.formula, this.cells[field.mesh], this.store);
    }
    const length = { node: mesh.nodeCount, cell: mesh.cellCount, corner: mesh.cells.length }[field.place];
    const count = field.parts * componentCount(field);
    return Array.from({ length: count }, (_, k) => this.stretch(field.offset + k * length, length));
  }
}

export function componentCount(field) {
  return field.shape.reduce((product, size) => product * size, 1);
}

/** Return, for each corner of the drawn facets, its place among the values of a field at nodes, cells or corners. */
export function placesOfCorners(mesh, place) {
  const perCell = mesh.cells.length / mesh.cellCount;
  mesh.places ??= {};
  mesh.places[place] ??= mesh.corners.map((corner) => {
    const cell = Math.floor(corner / perCell);
    if (place === "node") return mesh.cells[corner];
    return place === "cell" ? cell : (corner % perCell) * mesh.cellCount + cell;
  });
  return mesh.places[place];
}

/** List the numbers that can be drawn of a field, each with a `name` and the `arrays` of which it is the magnitude. */
export function scalarsOf(field) {
  const count = componentCount(field);
  const letters = (size, i) => (size <= 3 ? "xyz"[i] : `${i} `);
  const scalars = [];
  for (let k = 0; k < count; k++) {
    const [rows, columns] = field.shape;
    const axes = field.shape.length === 2 ? letters(rows, Math.floor(k / columns)) + letters(columns, k % columns) : "";
    const name = count === 1 ? "" : (axes || letters(count, k)).trim();
    if (field.parts === 1) {
      scalars.push({ name, arrays: [k] });
    } else {
      const prefix = name && `${name}, `;
      scalars.push(
        { name: `${prefix}real part`, arrays: [k] },
        { name: `${prefix}imaginary part`, arrays: [count + k] },
      );
    }
  }
  const magnitude = { name: "magnitude", arrays: Array.from({ length: count * field.parts }, (_, k) => k) };
  if (count > 1) return [magnitude, ...scalars];
  return field.parts === 1 ? scalars : [...scalars, magnitude];
}

/** Return the one array of a scalar, or the magnitude of several. */
export function scalarValues(arrays) {
  if (arrays.length === 1) return arrays[0];
  const result = new Float64Array(arrays[0].length);
  for (const array of arrays) {
    for (let i = 0; i < result.length; i++) result[i] += array[i] * array[i];
  }
  for (let i = 0; i < result.length; i++) result[i] = Math.sqrt(result[i]);
  return result;
}

/** Widen `range` to hold the finite values at some places, or at all. */
export function extended(range, values, places) {
  let [least, most] = range;
  for (let i = 0; i < (places ?? values).length; i++) {
    const value = values[places ? places[i] : i];
    if (value < least && value > -Infinity) least = value;
    if (value > most && value < Infinity) most = value;
  }
  return [least, most];
}

export const NO_RANGE = [Infinity, -Infinity];
