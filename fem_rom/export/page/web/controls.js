/** The slider and the number box of a parameter or an input. */

import { digitsFor, element, labelled, shown } from "./text.js";

/** Return the controls of a variable. `onChange` gets each new value, which is always in the range. */
export function controlFor(variable, id, onChange) {
  const { name, unit, start, is_wide: isWide } = variable;
  const [lower, upper] = variable.ends;
  const digits = digitsFor(variable.ends, 4);
  // The slider of a range over several decades goes by its logarithm.
  const toSlider = (value) => (isWide ? Math.log(value / lower) / Math.log(upper / lower) : value);
  const fromSlider = (place) => (isWide ? lower * (upper / lower) ** place : place);
  const ends = { min: toSlider(lower), max: toSlider(upper), step: "any" };
  const slider = element("input", { type: "range", ...ends, value: toSlider(start), "aria-label": name });
  const box = element("input", { type: "number", id, min: lower, max: upper, step: "any", value: start });
  const fault = element("span", { class: "fault", role: "alert", hidden: "" });
  let present = start;

  function showFault(text) {
    fault.textContent = text;
    fault.hidden = !text;
    box.setAttribute("aria-invalid", Boolean(text));
  }

  function accept(value) {
    showFault("");
    slider.setAttribute("aria-valuetext", shown(value));
    if (value === present) return;
    present = value;
    onChange(value);
  }

  function slideTo(place) {
    const rounded = Math.min(Math.max(Number(fromSlider(place).toPrecision(digits)), lower), upper);
    const margin = 1e-9 * (ends.max - ends.min);
    box.value = place <= ends.min + margin ? lower : place >= ends.max - margin ? upper : rounded;
    accept(box.valueAsNumber);
  }

  /** A number that is still being typed is no fault yet. */
  function readBox(isFinal) {
    const value = box.valueAsNumber;
    if (value >= lower && value <= upper) {
      slider.value = toSlider(value);
      accept(value);
    } else if (isFinal) {
      showFault(`Enter a number in the range from ${shown(lower)} to ${shown(upper)}. The results are for ${present}.`);
    }
  }

  slider.addEventListener("input", () => slideTo(slider.valueAsNumber));
  box.addEventListener("input", () => readBox(false));
  box.addEventListener("change", () => readBox(true));
  box.addEventListener("keydown", (event) => {
    // The browser's own step is 1, whatever the range.
    const direction = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!direction) return;
    event.preventDefault();
    slider.value = toSlider(present) + (direction * (ends.max - ends.min)) / 100;
    slideTo(slider.valueAsNumber);
  });
  accept(start);
  const label = element("label", { for: id }, ...labelled(name, unit));
  const marks = variable.ends.map((end) => element("span", {}, shown(end)));
  const scale = element("div", { class: "ends", "aria-hidden": true }, ...marks);
  return element("div", { class: "control" }, label, box, slider, scale, fault);
}
