// The regions of a batch, side by side in their groups.

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** An image's regions, or its pooled decay, as far as they were fitted. */
function pointsOf(image, kind, quantity) {
  const { labels, flags, estimates } = image.result?.[kind] ?? {};
  const [means, lowers, uppers] = estimates?.[quantity.name] ?? [[]];
  const point = (mean, i) => ({ mean, lower: lowers[i] ?? mean, upper: uppers[i] ?? mean, label: labels[i], flags: flags[i] });
  return means.map(point).filter(({ mean }) => mean !== null);
}

function mark(image, { mean, lower, upper, label, flags }, x, y, colour, radius) {
  const [middle, low, high] = [mean, lower, upper].map((value) => Number(value.toPrecision(4)));
  const name = label === undefined ? image.input : `${image.input}, region ${label}`;
  return shape(
    "g",
    { class: "point" },
    shape("title", {}, `${name}: ${middle} (${low} to ${high}) ${flags}`.trim()),
    rule(x, y(lower), x, y(upper), colour),
    shape("circle", { cx: x, cy: y(mean), r: radius, stroke: colour, fill: flags ? "#fff" : colour }),
  );
}

/** `groups` maps each name to its images. `kind` is `regions` or `pooled`. */
function drawConditions(groups, kind, quantity) {
  const [LEFT, TOP, HEIGHT, LETTER, LONGEST] = [64, 10, 300, 7, 36];
  const columns = [...groups].map(([name, images]) => {
    const sets = images.map((image) => ({ image, points: pointsOf(image, kind, quantity) }));
    return { name, sets: sets.filter(({ points }) => points.length) };
  });
  const all = columns.flatMap(({ sets }) => sets.flatMap(({ points }) => points));
  if (!all.length) return make("p", {}, `Nothing has a value of ${quantity.name}.`);
  const low = all.reduce((least, { lower, mean }) => Math.min(least, lower, mean), Infinity);
  const high = all.reduce((most, { upper, mean }) => Math.max(most, upper, mean), -Infinity);
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  const range = [low - margin, high + margin];
  const y = scaling(range, [TOP + HEIGHT, TOP]);

  const width = clamp(1200 / columns.length, 24, 280);
  const shortened = (name) => (name.length > LONGEST ? `…${name.slice(1 - LONGEST)}` : name);
  const longest = LETTER * Math.max(...columns.map(({ name }) => shortened(name).length));
  const isTurned = longest > width;
  const right = LEFT + width * columns.length;
  const svg = plot([right + 10, TOP + HEIGHT + (isTurned ? longest + 16 : 28)], `${quantity.label} in each group`);
  for (const tick of ticks(range, 8)) {
    svg.append(rule(LEFT - 4, y(tick), right, y(tick), "#e1e1e1"), lettering(String(tick), LEFT - 7, y(tick) + 4, "end"));
  }
  svg.append(rule(LEFT, TOP, LEFT, TOP + HEIGHT, INK), rule(LEFT, TOP + HEIGHT, right, TOP + HEIGHT, INK));
  svg.append(lettering(quantity.label, 12, TOP + HEIGHT / 2, "middle", -90));
  columns.forEach(({ name, sets }, column) => {
    const middle = LEFT + (column + 0.5) * width;
    const group = shape("g", { class: "group" });
    group.append(
      isTurned
        ? lettering(shortened(name), middle + 4, TOP + HEIGHT + 8, "end", -90)
        : lettering(shortened(name), middle, TOP + HEIGHT + 18, "middle"),
    );
    const means = sets.flatMap(({ points }) => points.map(({ mean }) => mean));
    // An empty place parts one image's points from the next one's.
    const places = means.length + sets.length - 1;
    const step = Math.min(14, (0.75 * width) / places);
    let x = middle - (step * (places - 1)) / 2;
    if (means.length > 1) {
      const [level, reach] = [y(median(means)), (step * places) / 2 + 3];
      group.append(rule(middle - reach, level, middle + reach, level, VERMILION, 2));
    }
    sets.forEach(({ image, points }, index) => {
      for (const point of points) {
        group.append(mark(image, point, x, y, index % 2 ? SKY : BLUE, clamp(step / 2, 1.2, 3)));
        x += step;
      }
      x += step;
    });
    svg.append(group);
  });
  return svg;
}
