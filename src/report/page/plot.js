// Plots that the page draws for itself, as SVG.

const [INK, BLUE, SKY, VERMILION] = ["#222", "#0072b2", "#56b4e9", "#d55e00"];

/** As `make`, for SVG. */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const rule = (x1, y1, x2, y2, stroke, width = 1) => shape("line", { x1, y1, x2, y2, stroke, "stroke-width": width });
const lettering = (text, x, y, anchor, turn = 0) =>
  shape("text", { transform: `translate(${x} ${y}) rotate(${turn})`, "text-anchor": anchor }, text);

function plot([width, height], description) {
  const size = { viewBox: `0 0 ${width} ${height}`, width, "font-size": 12 };
  return shape("svg", { ...size, fill: INK, role: "img", "aria-label": description });
}

/** At most about `count` round values from `low` to `high`. */
function ticks([low, high], count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((times) => times * power >= rough);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

/** The linear function that takes one range to another. */
const scaling = ([low, high], [from, to]) => (value) => from + ((to - from) * (value - low)) / (high - low);
