/** The model's evaluator, which is c/page.c as WebAssembly. This side only lays out its memory. */

const WASM_PAGE = 65536;

export class Evaluator {
  static async of(model) {
    const functions = Object.getOwnPropertyNames(Math).map((name) => [name, Math[name]]);
    const { instance } = await WebAssembly.instantiate(model.evaluator, { env: Object.fromEntries(functions) });
    return new Evaluator(model, instance.exports);
  }

  constructor(model, wasm) {
    this.wasm = wasm;
    this.end = wasm.memory.buffer.byteLength;
    this.parameterCount = model.variables.filter(({ role }) => role === "parameter").length;
    this.outputCount = model.outputs.length * Math.max(model.modeCount, 1);
    this.memory = this.reserve(8 * wasm.memorySize());
    this.settings = this.reserve(8 * model.variables.length);
    this.results = this.reserve(8 * this.outputCount);
  }

  /** Return the address of some new bytes. Views of the memory that were made before are then void. */
  reserve(bytes) {
    const address = this.end;
    this.end += 16 * Math.ceil(bytes / 16);
    const lacking = this.end - this.wasm.memory.buffer.byteLength;
    if (lacking > 0) this.wasm.memory.grow(Math.ceil(lacking / WASM_PAGE));
    return address;
  }

  /** Copy a typed array into the memory, and return its address. */
  hold(array) {
    const address = this.reserve(array.byteLength);
    new array.constructor(this.wasm.memory.buffer, address, array.length).set(array);
    return address;
  }

  reals(address, count) {
    return new Float64Array(this.wasm.memory.buffer, address, count);
  }

  check(status) {
    if (status === 0) return;
    const bytes = new Uint8Array(this.wasm.memory.buffer, this.wasm.message(status));
    throw new Error(new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0))));
  }

  /** Solve a steady model, or begin a run, with these values of the parameters and then of the inputs. */
  start(values) {
    this.reals(this.settings, values.length).set(values);
    this.check(this.wasm.start(this.memory, this.settings, this.settings + 8 * this.parameterCount));
    this.piece = this.wasm.pieceNumber(this.memory);
    this.rank = this.wasm.rankOf(this.memory);
  }

  step() {
    this.check(this.wasm.makeStep(this.memory, this.settings + 8 * this.parameterCount));
  }

  /** Return the outputs. One that has no value is NaN or infinite. */
  outputs() {
    this.wasm.outputs(this.memory, this.results);
    return this.reals(this.results, this.outputCount).slice();
  }

  coordinates(mode = 0) {
    return this.reals(this.wasm.coordinates(this.memory) + 8 * mode * this.rank, this.rank).slice();
  }
}
