/**
 * Drawing triangles and lines into pixels, without WebGL, which the browsers of many offices lack.
 *
 * Each pixel notes its facet and its place in that facet. So new values only need new colours, and the value under the
 * pointer is at hand.
 */

import { LEVELS } from "./colours.js";

const LIGHT = [-0.35, -0.5, 0.79]; // in the screen's axes, of which y points down
const SHADOW = 0.36; // how much darker a facet can be
const ON_OUTLINE = 0.5;
const NO_VALUE = 0x969696; // a grey

export class Raster {
  constructor(width, height) {
    this.width = width;
    this.height = height;
    this.image = new ImageData(width, height);
    this.facets = new Int32Array(width * height);
    [this.depths, this.seconds, this.thirds, this.lights] = [0, 1, 2, 3].map(() => new Float32Array(width * height));
  }

  /** Draw facets with `cornerCount` of the `nodes` each, and then the `edges`. A `unit` is the pixels of a thin line. */
  draw(screen, nodes, cornerCount, edges, unit) {
    this.cornerCount = cornerCount;
    this.facets.fill(-1);
    this.depths.fill(-Infinity);
    for (let facet = 0, k = 0; k < nodes.length; facet++, k += cornerCount) {
      if (cornerCount === 3) this.triangle(screen, facet, nodes[k], nodes[k + 1], nodes[k + 2]);
      else this.bar(screen, facet, nodes[k], nodes[k + 1], 2.5 * unit);
    }
    for (let k = 0; k < edges.length; k += 2) this.outline(screen, edges[k], edges[k + 1], 0.8 * unit);
  }

  triangle({ xs, ys, depths }, facet, a, b, c) {
    const x = xs[a];
    const y = ys[a];
    const left = Math.max(Math.ceil(Math.min(x, xs[b], xs[c]) - 0.5), 0);
    const right = Math.min(Math.max(x, xs[b], xs[c]) - 0.5, this.width - 1);
    const top = Math.max(Math.ceil(Math.min(y, ys[b], ys[c]) - 0.5), 0);
    const bottom = Math.min(Math.max(y, ys[b], ys[c]) - 0.5, this.height - 1);
    const ux = xs[b] - x;
    const uy = ys[b] - y;
    const uz = depths[b] - depths[a];
    const vx = xs[c] - x;
    const vy = ys[c] - y;
    const vz = depths[c] - depths[a];
    const area = ux * vy - uy * vx;
    if (left > right || top > bottom || area === 0) return;
    const nx = uy * vz - uz * vy;
    const ny = uz * vx - ux * vz;
    const facing =
      Math.abs(nx * LIGHT[0] + ny * LIGHT[1] + area * LIGHT[2]) / Math.sqrt(nx * nx + ny * ny + area * area);
    const light = Math.min(1 - SHADOW * (1 - facing / LIGHT[2]), 1); // one that faces the viewer has its true colours
    for (let row = top; row <= bottom; row++) {
      for (let column = left, pixel = row * this.width + left; column <= right; column++, pixel++) {
        const second = ((column + 0.5 - x) * vy - (row + 0.5 - y) * vx) / area;
        const third = ((row + 0.5 - y) * ux - (column + 0.5 - x) * uy) / area;
        if (second < -1e-9 || third < -1e-9 || second + third > 1 + 1e-9) continue;
        this.set(pixel, facet, depths[a] + second * uz + third * vz, second, third, light);
      }
    }
  }

  set(pixel, facet, depth, second, third, light) {
    if (depth <= this.depths[pixel]) return;
    this.depths[pixel] = depth;
    this.facets[pixel] = facet;
    this.seconds[pixel] = second;
    this.thirds[pixel] = third;
    this.lights[pixel] = light;
  }

  /** Call `visit` for each pixel near a line, with its share of the way along, its depth, and its distance. */
  alongLine({ xs, ys, depths }, a, b, radius, visit) {
    const [dx, dy] = [xs[b] - xs[a], ys[b] - ys[a]];
    const top = Math.max(Math.floor(Math.min(ys[a], ys[b]) - radius), 0);
    const bottom = Math.min(Math.max(ys[a], ys[b]) + radius, this.height - 1);
    const clipped = (share) => Math.min(Math.max(share || 0, 0), 1);
    for (let row = top; row <= bottom; row++) {
      const ends = [-1, 1].map((side) => xs[a] + dx * clipped((row + 0.5 + side * radius - ys[a]) / dy));
      const right = Math.min(Math.max(...ends) + radius, this.width - 1);
      for (let column = Math.max(Math.floor(Math.min(...ends) - radius), 0); column <= right; column++) {
        const [x, y] = [column + 0.5 - xs[a], row + 0.5 - ys[a]];
        const share = clipped((x * dx + y * dy) / (dx * dx + dy * dy));
        const distance = Math.sqrt((x - share * dx) ** 2 + (y - share * dy) ** 2);
        if (distance < radius)
          visit(row * this.width + column, share, depths[a] + share * (depths[b] - depths[a]), distance);
      }
    }
  }

  bar(screen, facet, a, b, radius) {
    this.alongLine(screen, a, b, radius, (pixel, share, depth, distance) => {
      this.set(pixel, facet, depth - distance, share, 0, 1);
    });
  }

  outline(screen, a, b, radius) {
    this.alongLine(screen, a, b, radius, (pixel, _, depth, distance) => {
      const light = 1 - (1 - ON_OUTLINE) * Math.min(radius - distance, 1);
      if (depth + 3 * radius >= this.depths[pixel]) this.lights[pixel] = Math.min(this.lights[pixel], light);
    });
  }

  /** Interpolate linearly at a pixel that has a facet. `places` tells where the value of each corner is. */
  valueAt(pixel, values, places) {
    const k = this.facets[pixel] * this.cornerCount;
    const first = values[places[k]];
    const last = values[places[k + this.cornerCount - 1]];
    return first + this.seconds[pixel] * (values[places[k + 1]] - first) + this.thirds[pixel] * (last - first);
  }

  paint(values, places, { least, most, table }) {
    const { facets, lights } = this;
    const pixels = new Uint32Array(this.image.data.buffer);
    const perUnit = LEVELS / (most - least);
    for (let pixel = 0; pixel < facets.length; pixel++) {
      if (facets[pixel] < 0) {
        pixels[pixel] = 0;
        continue;
      }
      const level = (this.valueAt(pixel, values, places) - least) * perUnit;
      const colour = !Number.isFinite(level)
        ? NO_VALUE
        : table[level < 0 ? 0 : level < LEVELS ? level | 0 : LEVELS - 1];
      pixels[pixel] = darkened(colour, (256 * lights[pixel]) | 0);
    }
    return this.image;
  }
}

/** Return an opaque pixel whose red, green and blue are `light` 256ths of a colour's. */
function darkened(colour, light) {
  const redAndBlue = Math.imul(colour & 0xff00ff, light) & 0xff00ff00;
  return 0xff000000 | ((redAndBlue | (Math.imul(colour & 0xff00, light) & 0xff0000)) >>> 8);
}
