// The linked maps: their controls, and the readout of a pixel.

class Viewer {
  constructor(spec) {
    Object.assign(this, { spec, maps: null, pixel: null, isHeld: false, view: [0, 0, ...spec.size] });
    this.wanted = spec.stack.map(() => 0);
    const estimates = spec.quantities.length ? ["estimate", "uncertainty", "weighted"] : [];
    const ids = ["photons", ...estimates, "flags", ...spec.diagnostics.map((layer) => layer.path)];
    this.panels = new Map(ids.map((id) => [id, new Panel(`map-${id}`, () => this.repaint())]));
    this.panels.forEach((panel) => this.listen(panel.canvas));
    byId("panels").classList.toggle("broad", spec.size[0] > 4 * spec.size[1]);
    Object.assign(byId("omissions"), { textContent: spec.omissions, hidden: !spec.omissions });
    byId("maps").hidden = false;
    this.phasor = spec.phasor && new PhasorPlot(spec.phasor, () => this.repaint());
    if (this.phasor) byId("distributions").append(byId("phasor-figure"));
    this.addControls();
    new ResizeObserver(() => this.draw()).observe(byId("panels"));
    this.load();
  }

  addControls() {
    const { quantities, stack, size } = this.spec;
    const options = quantities.map(({ name, description }) => make("option", { value: name }, `${name}: ${description}`));
    byId("quantity").append(...options);
    byId("quantity").onchange = byId("threshold").oninput = () => this.repaint();
    stack.forEach(({ name, indices }, axis) => {
      if (indices.length < 2) return;
      const output = make("output", {}, "0");
      const slider = make("input", { id: `plane-${name}`, type: "range", max: indices.length - 1, value: 0 });
      slider.oninput = () => {
        this.wanted[axis] = slider.valueAsNumber;
        output.value = indices[slider.valueAsNumber];
        this.load();
      };
      byId("planes").append(make("label", {}, name, slider, output));
    });
    Object.assign(byId("zoom"), { max: Math.max(1, Math.log2(Math.max(...size) / 8)), value: 0 });
    byId("zoom").oninput = () => {
      const held = this.isHeld && this.pixel.map((at, i) => clamp((at + 0.5 - this.view[i]) / this.view[i + 2], 0, 1));
      this.zoom(byId("zoom").valueAsNumber, held || [0.5, 0.5]);
    };
  }

  /** Loads one plane at a time, and skips those that a slider has passed meanwhile. */
  async load() {
    if (byId("maps").ariaBusy === "true") return;
    byId("maps").ariaBusy = "true";
    try {
      while (String(this.plane) !== String(this.wanted) || !this.maps) {
        const plane = [...this.wanted];
        const index = plane.reduce((sum, at, axis) => sum * this.spec.stack[axis].indices.length + at, 0);
        Object.assign(this, { maps: await loadPlane(index), plane });
        this.repaint();
      }
    } catch (error) {
      warn(`The maps cannot be shown (${error.message}). They need a complete file and a browser from 2023 or later.`);
    }
    byId("maps").ariaBusy = "false";
  }

  /** The maps, without a value wherever there are fewer photons than `least`. */
  brightParts(least) {
    if (!(least > 0)) return this.maps;
    const { photons, flags } = this.maps;
    const hide = ([path, map]) => [path, { at: (pixel) => (photons.at(pixel) < least ? NaN : map.at(pixel)) }];
    return { ...Object.fromEntries(Object.entries(this.maps).map(hide)), photons, flags };
  }

  repaint() {
    if (!this.maps) return;
    const { spec } = this;
    const maps = this.brightParts(byId("threshold").valueAsNumber);
    const pixels = spec.size[0] * spec.size[1];
    const isLit = this.phasor?.show(maps, pixels);
    this.panels.forEach((panel) => (panel.isLit = isLit));
    const panel = (id, title, detail) => {
      this.panels.get(id).name(title, detail);
      return this.panels.get(id);
    };
    panel("photons", "Intensity", "in the fitted bins").showLayer(maps, spec.photons);
    const quantity = spec.quantities[byId("quantity").selectedIndex];
    if (quantity) {
      const { estimate, uncertainty } = quantity;
      const brightness = brightnessOf(maps[estimate.path], maps.photons, spec.photons.range);
      drawHistogram(maps[estimate.path], estimate, pixels, isLit);
      panel("estimate", "Estimate", "posterior mean").showLayer(maps, estimate);
      panel("uncertainty", "Uncertainty", "posterior sd").showLayer(maps, uncertainty);
      panel("weighted", "Intensity-weighted", "estimate").showLayer(maps, estimate, "hues", brightness);
    }
    panel("flags", "Flags", "").showFlags(maps.flags);
    const names = {
      prior_gain: ["Gain", "from the learned prior"],
      p_value: ["Fit quality", "dark is poor"],
      log_bayes_factor: ["Evidence", "for two lifetimes"],
    };
    for (const layer of spec.diagnostics) panel(layer.path, ...names[layer.path]).showLayer(maps, layer);
    this.draw();
  }

  draw() {
    if (!this.maps) return;
    this.panels.forEach((panel) => panel.draw(this.view));
    this.read();
  }

  read() {
    const { maps, pixel, spec } = this;
    if (!maps) return;
    this.panels.forEach((panel) => panel.mark(pixel, this.view));
    const at = pixel ? pixel[1] * spec.size[0] + pixel[0] : null;
    const text = (path) => (pixel ? maps[path].text(at) : "–");
    const rows = spec.quantities.map(({ name, label }) => {
      const [mean, sd, lower, upper] = ["mean", "sd", "lower", "upper"].map((part) => text(`${name}/${part}`));
      return [label, mean, sd, mean === "–" ? mean : `${lower} to ${upper}`];
    });
    fillTable("readout", rows, ["quantity", "mean", "sd", `${facts.interval} interval`]);
    byId("readout").rows[byId("quantity").selectedIndex + 1]?.classList.add("chosen");
    if (!pixel) return;

    const flags = spec.flags.filter(({ bit }) => maps.flags.at(at) & bit).map(({ name }) => name);
    const checks = spec.diagnostics.map(({ path, label }) => [
      label,
      path === "p_value" && maps[path].at(at) === 0 ? "< 0.0001" : text(path),
    ]);
    if (this.phasor) checks.push(["phasor", `g ${text("phasor/g")}, s ${text("phasor/s")}`]);
    fillTable("pixel-checks", [["photons", text("photons")], ...checks, ["flags", flags.join(" ") || "none"]]);
    const place = spec.axes.flatMap((name, i) => (spec.size[i] > 1 ? [`${name} ${pixel[i] * spec.step}`] : []));
    const plane = spec.stack.map(({ name, indices }, axis) => `${name} ${indices[this.plane[axis]]}`);
    byId("position").textContent = [...place, ...plane].join(", ") + (this.isHeld ? " (held)" : "");
  }

  moveTo(corner, extent = this.view.slice(2)) {
    this.view = [...corner.map((at, i) => clamp(at, 0, this.spec.size[i] - extent[i])), ...extent];
    this.draw();
  }

  /** Magnifies by 2 to the `power`. The point at these shares of the view stays where it is. */
  zoom(power, shares) {
    const extent = this.spec.size.map((length) => Math.max(1, length / 2 ** power));
    this.moveTo(shares.map((share, i) => this.view[i] + share * (this.view[i + 2] - extent[i])), extent);
  }

  point(pixel) {
    this.pixel = pixel.map((at, i) => clamp(Math.floor(at), 0, this.spec.size[i] - 1));
    this.read();
  }

  listen(canvas) {
    const shares = ({ clientX, clientY }) => {
      const { left, top, width, height } = canvas.getBoundingClientRect();
      return [(clientX - left) / width, (clientY - top) / height];
    };
    const under = (event) => shares(event).map((share, i) => this.view[i] + share * this.view[i + 2]);
    let drag = null;
    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      drag = { from: [event.clientX, event.clientY], grip: under(event), hasMoved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (drag) drag.hasMoved ||= Math.hypot(event.clientX - drag.from[0], event.clientY - drag.from[1]) > 4;
      if (drag?.hasMoved) this.moveTo(shares(event).map((share, i) => drag.grip[i] - share * this.view[i + 2]));
      else if (!this.isHeld) this.point(under(event));
    };
    canvas.onpointerup = (event) => {
      if (drag && !drag.hasMoved) {
        this.isHeld = !this.isHeld;
        this.point(under(event));
      }
      drag = null;
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      byId("zoom").valueAsNumber -= Math.sign(event.deltaY) * clamp(Math.abs(event.deltaY) / 200, 0.1, 0.5);
      this.zoom(byId("zoom").valueAsNumber, shares(event));
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      if (!step) return;
      event.preventDefault();
      this.isHeld = true;
      this.point(step.map((by, i) => (this.pixel?.[i] ?? 0) + by));
    };
  }
}

if (facts.viewer) new Viewer(facts.viewer);
