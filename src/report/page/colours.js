// From values to colours.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A function from a pixel to its colour. */
function colouring(map, palette, [low, high]) {
  const colours = facts.viewer.palettes.find(([name]) => name === palette)[1];
  return (pixel) => {
    const level = Math.round((255 * (map.at(pixel) - low)) / (high - low));
    return Number.isNaN(level) ? facts.viewer.missing : colours[clamp(level, 0, 255)];
  };
}

function paint(canvas, [width, height], colourOf, brightnessAt = () => 1) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const data = image.data;
  for (let pixel = 0; pixel < width * height; pixel++) {
    const colour = colourOf(pixel);
    const brightness = brightnessAt(pixel);
    for (let i = 0; i < 3; i++) data[4 * pixel + i] = colour[i] * brightness;
    data[4 * pixel + 3] = 255;
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** A function from a pixel to its brightness, which follows its photons. A pixel without a value is black. */
function brightnessOf(values, photons, [dark, full]) {
  return (pixel) => (Number.isNaN(values.at(pixel)) ? 0 : clamp((photons.at(pixel) - dark) / (full - dark), 0, 1));
}

/** The bar and its scale. `onRange` is called when the user has changed the layer's range. */
function colourBar(layer, palette, onRange) {
  const ramp = colouring({ at: (level) => level }, palette, [0, 255]);
  const bar = paint(make("canvas", { className: "bar" }), [256, 1], ramp);
  const [low, high] = [0, 1].map((end) => {
    const input = make("input", { value: Number(layer.range[end].toPrecision(10)), inputMode: "decimal" });
    input.ariaLabel = `${end ? "Top" : "Bottom"} of the colour bar of ${layer.label}`;
    input.onchange = () => {
      const range = [...layer.range];
      range[end] = parseFloat(input.value.replace(",", "."));
      if (range[0] < range[1] && isFinite(range[end])) layer.range = range;
      onRange();
    };
    return input;
  });
  return [bar, make("div", { className: "scale" }, low, layer.label, high)];
}
