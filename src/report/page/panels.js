// One map with its colour bar or key.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A function from a pixel to its colour. */
function colouring(map, palette, [low, high]) {
  const colours = facts.viewer.palettes.find(([name]) => name === palette)[1];
  return (pixel) => {
    const level = Math.round((255 * (map.at(pixel) - low)) / (high - low));
    return Number.isNaN(level) ? facts.viewer.missing : colours[clamp(level, 0, 255)];
  };
}

function paint(canvas, [width, height], colourOf, brightnessOf = () => 1) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const data = image.data;
  for (let pixel = 0; pixel < width * height; pixel++) {
    const colour = colourOf(pixel);
    const brightness = brightnessOf(pixel);
    for (let i = 0; i < 3; i++) data[4 * pixel + i] = colour[i] * brightness;
    data[4 * pixel + 3] = 255;
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** The longest of 1, 2 and 5 times a power of ten that is within a quarter of `widthUm`. */
function scaleBarUm(widthUm) {
  const power = 10 ** Math.floor(Math.log10(widthUm / 4));
  return Number((([5, 2].find((times) => times * power <= widthUm / 4) ?? 1) * power).toPrecision(1));
}

class Panel {
  /** `onRange` is called when the user has changed a layer's range. */
  constructor(id, onRange) {
    const [width, height] = facts.viewer.size;
    this.onRange = onRange;
    this.whole = make("canvas", {});
    this.canvas = make("canvas", { tabIndex: 0 });
    this.marker = make("div", { className: "marker", hidden: true });
    this.ruler = make("div", { className: "scale-bar", hidden: !facts.viewer.pixelWidthUm });
    this.title = make("h3", {});
    this.legend = make("div", {});
    const frame = make("div", { className: "frame" }, this.canvas, this.marker, this.ruler);
    // Pixels are square unless the map would be a thin line.
    const aspect = clamp(width / height, 1 / 8, 24);
    frame.style.aspectRatio = aspect;
    frame.style.maxWidth = `${70 * aspect}vh`;
    byId("panels").append(make("figure", { id, className: "panel" }, this.title, frame, this.legend));
  }

  name(title, detail) {
    this.title.replaceChildren(title, make("span", { className: "quiet" }, ` ${detail}`));
    this.title.title = this.canvas.ariaLabel = `${title} ${detail}`;
  }

  showLayer(maps, layer, palette = layer.palette, brightnessOf = undefined) {
    paint(this.whole, facts.viewer.size, colouring(maps[layer.path], palette, layer.range), brightnessOf);
    const ramp = colouring({ at: (level) => level }, palette, [0, 255]);
    const bar = paint(make("canvas", { className: "bar" }), [256, 1], ramp);
    const [low, high] = [0, 1].map((end) => {
      const input = make("input", { value: Number(layer.range[end].toPrecision(10)), inputMode: "decimal" });
      input.ariaLabel = `${end ? "Top" : "Bottom"} of the colour bar of ${layer.label}`;
      input.onchange = () => {
        const range = [...layer.range];
        range[end] = parseFloat(input.value.replace(",", "."));
        if (range[0] < range[1] && isFinite(range[end])) layer.range = range;
        this.onRange();
      };
      return input;
    });
    this.legend.replaceChildren(bar, make("div", { className: "scale" }, low, layer.label, high));
  }

  showFlags(map) {
    const { flags, unflagged, size } = facts.viewer;
    const tally = new Uint32Array(256);
    const colours = Array.from(tally, (_, bits) => flags.find((flag) => bits & flag.bit)?.colour ?? unflagged);
    paint(this.whole, size, (pixel) => {
      const bits = map.at(pixel) & 255;
      tally[bits]++;
      return colours[bits];
    });
    const entries = flags.map(({ name, bit, colour }) => {
      const count = tally.reduce((sum, pixels, bits) => sum + (bits & bit ? pixels : 0), 0);
      const swatch = make("i", {});
      swatch.style.background = `rgb(${colour})`;
      return make("span", {}, swatch, `${name} ${count.toLocaleString("en")}`);
    });
    this.legend.replaceChildren(make("div", { className: "key" }, ...entries));
  }

  /** `view` is the left, top, width and height of the part to show, in the map's pixels. */
  draw(view) {
    const { canvas } = this;
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    const context = canvas.getContext("2d");
    // Reduced maps are averaged, lest their noise look worse than it is; enlarged ones keep sharp pixels.
    context.imageSmoothingEnabled = canvas.width < view[2] || canvas.height < view[3];
    context.imageSmoothingQuality = "high";
    const [x, y] = [canvas.width / view[2], canvas.height / view[3]];
    context.drawImage(this.whole, -view[0] * x, -view[1] * y, this.whole.width * x, this.whole.height * y);
    if (this.ruler.hidden) return;
    const widthUm = view[2] * facts.viewer.pixelWidthUm;
    const lengthUm = scaleBarUm(widthUm);
    this.ruler.style.width = `${(100 * lengthUm) / widthUm}%`;
    this.ruler.textContent = `${lengthUm} µm`;
  }

  mark(pixel, [left, top, width, height]) {
    this.marker.hidden = !pixel;
    if (!pixel) return;
    Object.assign(this.marker.style, {
      left: `${(100 * (pixel[0] + 0.5 - left)) / width}%`,
      top: `${(100 * (pixel[1] + 0.5 - top)) / height}%`,
      width: `${100 / width}%`,
      height: `${100 / height}%`,
    });
  }
}
