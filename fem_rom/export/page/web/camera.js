/** The view of a body: how it is turned, zoomed and shifted. The projection is parallel, and z is up in space. */

import { extended, NO_RANGE } from "./fields.js";

const FILLED = 0.94; // the share of the picture that the body takes up at first

export class Camera {
  constructor(dimension) {
    this.dimension = dimension;
    this.reset();
  }

  reset() {
    [this.azimuth, this.elevation] = this.dimension === 3 ? [0.6, 0.5] : [0, Math.PI / 2];
    this.zoom = 1;
    this.shift = [0, 0];
    /** The extent on the screen that is kept in view, and the point about which the body turns. */
    this.fit = null;
    this.centre = null;
  }

  /** Return the directions that are right, up, and towards the viewer. */
  axes() {
    const [ca, sa] = [Math.cos(this.azimuth), Math.sin(this.azimuth)];
    const [ce, se] = [Math.cos(this.elevation), Math.sin(this.elevation)];
    return [
      [ca, sa, 0],
      [-sa * se, ca * se, ce],
      [sa * ce, -ca * ce, se],
    ];
  }

  turn(right, down) {
    this.azimuth -= right;
    this.elevation = Math.min(Math.max(this.elevation + down, -Math.PI / 2), Math.PI / 2);
  }

  zoomBy(factor) {
    const zoom = Math.min(Math.max(this.zoom * factor, 0.5), 256);
    this.shift = this.shift.map((part) => (zoom > 1 ? (part * zoom) / this.zoom : 0));
    this.zoom = zoom;
  }

  /**
   * Return the pixel coordinates and the depth of each of `count` nodes.
   * The view widens when the body outgrows it, and never narrows, so that a change of size can be seen.
   */
  project(positions, count, width, height) {
    const along = (axis) => positions.subarray(axis * count, (axis + 1) * count);
    const middleOf = ([least, most]) => (least + most) / 2;
    this.centre ??= Array.from({ length: this.dimension }, (_, axis) => middleOf(extended(NO_RANGE, along(axis))));
    const screen = this.axes().map((direction) => {
      const result = new Float64Array(count);
      this.centre.forEach((middle, axis) => {
        const x = along(axis);
        for (let i = 0; i < count; i++) result[i] += direction[axis] * (x[i] - middle);
      });
      return result;
    });
    this.fit = [0, 1].map((k) => extended(this.fit?.[k] ?? NO_RANGE, screen[k]));
    const [across, up] = this.fit.map(([least, most]) => most - least);
    const scale = FILLED * this.zoom * Math.min(width / across, height / up);
    const [x0, y0] = this.fit.map(middleOf);
    const [xs, ys, depths] = screen;
    for (let i = 0; i < count; i++) {
      xs[i] = width * (0.5 + this.shift[0]) + scale * (xs[i] - x0);
      ys[i] = height * (0.5 + this.shift[1]) - scale * (ys[i] - y0);
      depths[i] *= scale;
    }
    return { xs, ys, depths };
  }
}
