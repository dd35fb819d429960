// One map with its colour bar or key.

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

  showLayer(maps, layer, palette = layer.palette, brightness = undefined) {
    this.paint(colouring(maps[layer.path], palette, layer.range), brightness);
    this.legend.replaceChildren(...colourBar(layer, palette, this.onRange));
  }

  /** While `isLit` marks some pixels, the others are dimmed. */
  paint(colourOf, brightness = () => 1) {
    const { isLit } = this;
    const shaded = isLit ? (pixel) => brightness(pixel) * (isLit[pixel] ? 1 : 0.15) : brightness;
    paint(this.whole, facts.viewer.size, colourOf, shaded);
  }

  showFlags(map) {
    const { flags, unflagged } = facts.viewer;
    const tally = new Uint32Array(256);
    const colours = Array.from(tally, (_, bits) => flags.find((flag) => bits & flag.bit)?.colour ?? unflagged);
    this.paint((pixel) => {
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
