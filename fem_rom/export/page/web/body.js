/** The picture of a field on a body in the plane or in space, which the pointer and the keyboard turn and zoom. */

import { Camera } from "./camera.js";
import { showColourBar } from "./colours.js";
import { placesOfCorners } from "./fields.js";
import { Raster } from "./raster.js";
import { byId } from "./text.js";

const MOST_PIXELS = 1.6e6;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class BodyView {
  /** `onPoint` gets the facet under the pointer, or null; and the shares of its corners there. */
  constructor(onPoint) {
    this.canvas = byId("picture");
    this.onPoint = onPoint;
    this.cameras = new Map();
    this.pointer = null;
    this.drag = null;
    this.listen();
  }

  listen() {
    const { canvas } = this;
    canvas.addEventListener("pointerdown", (event) => {
      this.drag = this.takesDrags() ? [event.clientX, event.clientY] : null;
      if (this.drag) canvas.setPointerCapture(event.pointerId);
      this.pointAt([event.offsetX, event.offsetY]);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!this.drag) return this.pointAt([event.offsetX, event.offsetY]);
      const [right, down] = [event.clientX - this.drag[0], event.clientY - this.drag[1]];
      this.drag = [event.clientX, event.clientY];
      this.pointer = null;
      this.move(right, down, event.shiftKey);
    });
    canvas.addEventListener("lostpointercapture", () => {
      this.drag = null;
      this.redraw();
    });
    canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.pointAt(null));
    canvas.addEventListener("keydown", (event) => this.onKey(event));
    byId("zoom-in").addEventListener("click", () => this.zoomBy(1.5));
    byId("zoom-out").addEventListener("click", () => this.zoomBy(1 / 1.5));
    byId("zoom-reset").addEventListener("click", () => {
      this.camera.reset();
      this.redraw();
    });
  }

  /** The arrows turn a body in space, and move a marker in the plane. With Shift they do the other thing. */
  onKey(event) {
    const arrow = ARROWS[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || factor)) return;
    event.preventDefault();
    if (factor) return this.zoomBy(factor);
    if ((this.camera.dimension === 3) !== event.shiftKey) return this.move(20 * arrow[0], 20 * arrow[1], false);
    const sizes = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.pointAt(
      sizes.map((size, k) => Math.min(Math.max((this.pointer?.[k] ?? size / 2) + 8 * arrow[k], 0), size - 1)),
    );
  }

  takesDrags() {
    return this.camera.dimension === 3 || this.camera.zoom > 1;
  }

  move(right, down, shifts) {
    const { camera, canvas } = this;
    if (camera.dimension === 3 && !shifts) camera.turn(right / 120, down / 120);
    else camera.shift = [camera.shift[0] + right / canvas.clientWidth, camera.shift[1] + down / canvas.clientHeight];
    this.redraw();
  }

  zoomBy(factor) {
    this.camera.zoomBy(factor);
    this.redraw();
  }

  /** Show a picture, as `Pictures` makes it. */
  show(picture) {
    const { mesh } = picture;
    const isInPlace = this.picture?.mesh === mesh && !picture.hasMoved && !this.picture.hasMoved;
    if (!this.cameras.has(mesh)) this.cameras.set(mesh, new Camera(mesh.dimension));
    this.camera = this.cameras.get(mesh);
    this.picture = picture;
    this.canvas.setAttribute("aria-label", `Picture of ${picture.title}`);
    byId("hint").textContent =
      mesh.dimension === 3
        ? "Drag or use the arrow keys to turn. Point, or add Shift, for a value."
        : "Point, or use the arrow keys, for a value.";
    showColourBar(picture.scale, picture.title, picture.unit);
    this.redraw(isInPlace);
  }

  redraw(isInPlace = false) {
    const { canvas, picture } = this;
    const { mesh } = picture;
    // More pixels than the screen has make the edges smooth. During a drag, speed matters more.
    const wanted = this.drag ? 1 : Math.max(devicePixelRatio, 2);
    const density = Math.min(wanted, Math.sqrt(MOST_PIXELS / (canvas.clientWidth * canvas.clientHeight)));
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.ceil(size * density) || 1);
    const isResized = width !== this.raster?.width || height !== this.raster.height;
    if (isResized) {
      Object.assign(canvas, { width, height });
      this.raster = new Raster(width, height);
    }
    if (isResized || !isInPlace) {
      const screen = this.camera.project(picture.drawnAt, mesh.nodeCount, width, height);
      this.raster.draw(screen, placesOfCorners(mesh, "node"), mesh.cornerCount, mesh.edges, density);
    }
    canvas.getContext("2d").putImageData(this.raster.paint(picture.values, picture.places, picture.scale), 0, 0);
    canvas.classList.toggle("takes-drags", this.takesDrags());
    this.pointAt(this.pointer);
  }

  pointAt(pointer) {
    const { canvas, raster } = this;
    const marker = byId("marker");
    this.pointer = pointer;
    marker.hidden = !pointer;
    if (!pointer) return this.onPoint(null);
    Object.assign(marker.style, { left: `${pointer[0]}px`, top: `${pointer[1]}px` });
    const column = Math.min(Math.floor((pointer[0] * raster.width) / canvas.clientWidth), raster.width - 1);
    const pixel = Math.floor((pointer[1] * raster.height) / canvas.clientHeight) * raster.width + column;
    if (!(raster.facets[pixel] >= 0)) return this.onPoint(null);
    const [second, third] = [raster.seconds[pixel], raster.thirds[pixel]];
    this.onPoint(raster.facets[pixel], [1 - second - third, second, third].slice(0, raster.cornerCount));
  }
}
