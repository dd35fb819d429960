// How the pixels of a plane are distributed: the histogram of a quantity, and the phasor plot.

/** Values are rounded, so many lie on an edge. Left to their last bit, they would fill the bins unevenly. */
const binAt = (place) => Math.floor(place + 1e-9);

/** Of the chosen quantity, over the range of its colour bar. Lit pixels are drawn in front. */
function drawHistogram(map, layer, pixels, isLit) {
  const [BINS, LEFT, RIGHT, TOP, BOTTOM] = [50, 52, 356, 8, 128];
  const [all, lit] = [new Uint32Array(BINS), new Uint32Array(BINS)];
  const binOf = scaling(layer.range, [0, BINS]);
  let [count, beyond] = [0, 0];
  for (let pixel = 0; pixel < pixels; pixel++) {
    const place = binOf(map.at(pixel));
    if (Number.isNaN(place)) continue;
    count++;
    if (place < 0 || place > BINS) {
      beyond++;
      continue;
    }
    const bin = Math.min(binAt(place), BINS - 1);
    all[bin]++;
    if (!isLit || isLit[pixel]) lit[bin]++;
  }
  const top = Math.max(4, ...all);
  const [x, y] = [scaling(layer.range, [LEFT, RIGHT]), scaling([0, top], [BOTTOM, TOP])];
  const svg = plot([370, 166], `The histogram of ${layer.label}`);
  const width = (RIGHT - LEFT) / BINS;
  for (const [counts, fill] of [[all, "#c8c8c8"], [lit, BLUE]]) {
    const bar = (pixels, bin) =>
      shape("rect", { x: LEFT + bin * width, y: y(pixels), width, height: BOTTOM - y(pixels) }, shape("title", {}, pixels));
    svg.append(shape("g", { fill, "shape-rendering": "crispEdges" }, ...Array.from(counts, bar)));
  }
  for (const tick of ticks(layer.range, 6)) {
    svg.append(rule(x(tick), BOTTOM, x(tick), BOTTOM + 4, INK), lettering(String(tick), x(tick), BOTTOM + 17, "middle"));
  }
  for (const tick of ticks([0, top], 4)) {
    svg.append(rule(LEFT - 4, y(tick), LEFT, y(tick), INK), lettering(String(tick), LEFT - 7, y(tick) + 4, "end"));
  }
  svg.append(rule(LEFT, TOP, LEFT, BOTTOM, INK), rule(LEFT, BOTTOM, RIGHT, BOTTOM, INK));
  svg.append(lettering(layer.label, (LEFT + RIGHT) / 2, BOTTOM + 33, "middle"));
  const [shown, more] = [count - beyond, beyond].map((pixels) => pixels.toLocaleString("en"));
  const note = `${shown} pixels${beyond ? `, and ${more} beyond the colour bar's range` : ""}.`;
  byId("histogram").replaceChildren(svg, make("p", { className: "quiet" }, note));
}

/** The pixels' density, under the figure that the page was written with. Dragging over it selects an area. */
class PhasorPlot {
  constructor(geometry, onSelect) {
    Object.assign(this, { geometry, onSelect, selection: null, canvas: make("canvas", {}) });
    const figure = byId("phasor-plot");
    this.outline = make("div", { className: "selection", hidden: true });
    this.surface = make("div", { className: "surface" }, this.outline);
    for (const element of [this.canvas, this.surface]) {
      ["left", "top", "width", "height"].forEach((side, i) => {
        element.style[side] = `${(100 * geometry.area[i]) / geometry.size[i % 2]}%`;
      });
    }
    figure.prepend(this.canvas);
    figure.append(this.surface);
    this.listen();
  }

  listen() {
    const { surface, outline, geometry } = this;
    const shares = ({ clientX, clientY }) => {
      const { left, top, width, height } = surface.getBoundingClientRect();
      return [clamp((clientX - left) / width, 0, 1), clamp((clientY - top) / height, 0, 1)];
    };
    let start = null;
    const stretch = (event) => {
      const [xs, ys] = shares(event).map((share, i) => [Math.min(share, start[i]), Math.max(share, start[i])]);
      const box = { left: xs[0], top: ys[0], width: xs[1] - xs[0], height: ys[1] - ys[0] };
      for (const [side, share] of Object.entries(box)) outline.style[side] = `${100 * share}%`;
      // Anything smaller is a click, which clears the selection.
      outline.hidden = box.width < 0.004 || box.height < 0.004;
      const [g, s] = [xs.map(scaling([0, 1], geometry.g)), ys.map(scaling([1, 0], geometry.s)).reverse()];
      return outline.hidden ? null : { g, s };
    };
    surface.onpointerdown = (event) => {
      if (event.button !== 0) return;
      start = shares(event);
      surface.setPointerCapture(event.pointerId);
    };
    surface.onpointermove = (event) => start && stretch(event);
    surface.onpointerup = surface.onpointercancel = (event) => {
      if (!start) return;
      [this.selection, start] = [stretch(event), null];
      this.onSelect();
    };
  }

  /** Draws the pixels of these maps. Gives 1 for each that is selected, or null if there is no selection. */
  show(maps, pixels) {
    const { geometry, selection } = this;
    const [columns, rows] = geometry.cells;
    const [columnOf, rowOf] = [scaling(geometry.g, [0, columns]), scaling(geometry.s, [rows, 0])];
    const [counts, isLit] = [new Uint32Array(columns * rows), new Uint8Array(pixels)];
    const holds = ([low, high], value) => low <= value && value <= high;
    let [count, lit] = [0, 0];
    for (let pixel = 0; pixel < pixels; pixel++) {
      const [g, s] = [maps["phasor/g"].at(pixel), maps["phasor/s"].at(pixel)];
      if (Number.isNaN(g)) continue;
      count++;
      const [column, row] = [binAt(columnOf(g)), binAt(rowOf(s))];
      if (holds([0, columns - 1], column) && holds([0, rows - 1], row)) counts[row * columns + column]++;
      if (selection && holds(selection.g, g) && holds(selection.s, s)) lit += isLit[pixel] = 1;
    }
    const top = Math.log1p(Math.max(1, ...counts));
    paint(this.canvas, geometry.cells, colouring({ at: (cell) => Math.log1p(counts[cell]) }, "density", [0, top]));
    const range = (name) => `${name} ${selection[name].map((end) => end.toFixed(3)).join(" to ")}`;
    byId("phasor-note").textContent = selection
      ? `${lit.toLocaleString("en")} of ${count.toLocaleString("en")} pixels are lit: ${range("g")}, ${range("s")}. Click the plot to clear.`
      : "Drag over the plot to light its pixels in the maps. Darker is more pixels, on a log scale.";
    return selection && isLit;
  }
}
