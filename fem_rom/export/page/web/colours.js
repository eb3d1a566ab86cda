/** Colour maps, and the colour bar. */

import { byId, digitsFor, element, labelled, shown } from "./text.js";

export const LEVELS = 256;

/** Interpolate between colours. The `table` has `LEVELS` of them as pixels, with red in the lowest byte. */
function colourMap(...stops) {
  const channel = (stop, k) => Number.parseInt(stops[stop].slice(1 + 2 * k, 3 + 2 * k), 16);
  const table = Int32Array.from({ length: LEVELS }, (_, level) => {
    const place = (level / (LEVELS - 1)) * (stops.length - 1);
    const stop = Math.min(Math.floor(place), stops.length - 2);
    const mixed = (k) => Math.round(channel(stop, k) + (place - stop) * (channel(stop + 1, k) - channel(stop, k)));
    return mixed(0) | (mixed(1) << 8) | (mixed(2) << 16);
  });
  return { stops, table };
}

// The first rises steadily in lightness, so it can be read in grey and by the colour-blind. The second is light at zero.
const RISING = colourMap("#1b1f5e", "#25499b", "#1f77ac", "#1ba1a0", "#5cc477", "#bcdc52", "#fdf07a");
const SIGNED = colourMap("#1c3f94", "#3f83c9", "#a5cbe8", "#f2f0ed", "#f4b596", "#d9613f", "#96162a");

/** Return the scale for values in a range. It is centred on zero if much of the range is on each side of that. */
export function colourScale([least, most]) {
  if (!(most >= least)) return colourScale([0, 0]);
  const size = Math.max(-least, most);
  if (Math.min(-least, most) > size / 5) return { least: -size, most: size, ...SIGNED };
  // A field that is uniform but for rounding gets one colour.
  const margin = most - least > 1e-7 * size ? 0 : (size || 1) / 100;
  return { least: least - margin, most: most + margin, ...RISING };
}

export function showColourBar(scale, title, unit) {
  const { least, most } = scale;
  const intervals = byId("colour-scale").clientWidth > 380 ? 4 : 2;
  const ticks = Array.from({ length: intervals + 1 }, (_, i) => least + ((most - least) * i) / intervals);
  const texts = ticks.map((tick) =>
    shown(Math.abs(tick) < 1e-4 * (most - least) ? 0 : tick, digitsFor([least, most], 3)),
  );
  byId("colour-title").replaceChildren(...labelled(title, unit));
  byId("colour-ramp").style.background = `linear-gradient(to right, ${scale.stops.join()})`;
  byId("colour-ticks").replaceChildren(...texts.map((text) => element("span", {}, text)));
}
