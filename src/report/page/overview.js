// The overview of a batch: its controls, and a card for each image.

const fitted = facts.images.filter(({ result }) => result);
const kind = fitted.some(({ result }) => result.regions) ? "regions" : "pooled";
const chosen = () => facts.quantities[byId("quantity").selectedIndex];
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** For each quantity, a colour scale that covers the range of every image. */
const layers = facts.quantities.map(({ name, label }) => {
  const path = `${name}/mean`;
  const ends = fitted.flatMap(({ result }) => result.map?.ranges[path] ?? []);
  return { path, label, range: ends.length ? [Math.min(...ends), Math.max(...ends)] : [0, 1] };
});

function card(image) {
  const { input, cells, result } = image;
  const figure = make("figure", { className: "card" });
  const quiet = (text) => make("p", { className: "quiet" }, text);
  const warning = (text) => make("p", { className: "warning" }, String(text));
  const link = (...content) => make("a", { href: `./${encodeURIComponent(result.page)}` }, ...content);
  figure.append(make("h3", {}, result ? link(input) : input));
  if (result?.map) figure.append(link((image.canvas = make("canvas", { ariaLabel: input }))));
  figure.append(...cells.flatMap((cell, column) => (cell ? [quiet(`${facts.headings[column]}: ${cell}`)] : [])));
  if (!result) {
    figure.append(warning("There is no result: the fit failed, or has not run yet."));
    return figure;
  }
  const lifetimes = Object.entries(result.lifetimes).map(([name, ns]) => `${name} ${Number(ns.toPrecision(3))} ns`);
  figure.append(quiet([result.shape, result.map?.plane, ...lifetimes].filter(Boolean).join(" · ")));
  figure.append(...[result.warnings ?? []].flat().map(warning));
  return figure;
}

function regroup() {
  const column = byId("grouping").selectedIndex;
  const isByImage = column === facts.headings.length;
  const groups = new Map();
  for (const image of facts.images) {
    const name = isByImage ? image.input : image.cells[column] || "(blank)";
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(image);
  }
  const cards = (images) => make("div", { className: "cards" }, ...images.map((image) => image.card));
  const section = ([name, images]) => make("div", {}, make("h3", { className: "group-name" }, name), cards(images));
  byId("groups").replaceChildren(...(isByImage ? [cards(facts.images)] : [...groups].map(section)));
  const by = byId("grouping").selectedOptions[0].textContent;
  byId("conditions-title").textContent = `${kind === "regions" ? "Regions" : "Pooled decays"} by ${by}`;
  byId("conditions").replaceChildren(drawConditions(groups, kind, chosen()));
}

let latestPainting = 0;

async function repaint() {
  const painting = ++latestPainting;
  const [layer, isWeighted] = [layers[byId("quantity").selectedIndex], byId("weighted").checked];
  const palette = isWeighted ? "hues" : "viridis";
  byId("images").ariaBusy = "true";
  byId("legend").replaceChildren(...colourBar(layer, palette, repaint));
  try {
    for (const [index, { result, canvas }] of facts.images.entries()) {
      if (!canvas) continue;
      const { size, ranges } = result.map;
      const load = (path) => (ranges[path] ? unpack(`${index}/${path}`, size[0] * size[1]) : { at: () => NaN });
      const [values, photons] = await Promise.all([layer.path, "photons"].map(load));
      if (painting !== latestPainting) return;
      const brightness = isWeighted ? brightnessOf(values, photons, ranges.photons) : undefined;
      paint(canvas, size, colouring(values, palette, layer.range), brightness);
    }
  } catch (error) {
    warn(`The images cannot be shown (${error.message}). They need a complete file and a browser from 2023 or later.`);
  }
  byId("images").ariaBusy = "false";
}

function explain() {
  const sets = fitted.flatMap(({ result }) => result[kind] ?? []);
  const [shown, omitted] = [({ labels }) => labels.length, ({ omitted }) => omitted].map((count) =>
    sets.reduce((sum, set) => sum + count(set), 0),
  );
  const missing = facts.images.length - fitted.length;
  const warned = fitted.filter(({ result }) => result.warnings?.length).length;
  byId("summary").textContent = [
    counted(facts.images.length, "input"),
    kind === "regions" && counted(shown + omitted, "region"),
    warned && `${warned} with warnings`,
    missing && `${missing} without a result`,
  ].filter(Boolean).join(" · ");
  byId("conditions-note").textContent = [
    `Each dot is the posterior mean of ${kind === "regions" ? "a region" : "all of an image's photons"},`,
    `with its ${fitted[0].result.interval} interval, which`,
    sets.every(({ isTotal }) => isTotal) ? "includes" : "leaves out",
    "the uncertainty of the calibration. It says nothing of how samples vary. A hollow dot is flagged; point at it to see why.",
    "The shade changes from one image to the next, and the red line is the group's median.",
    sets.length < fitted.length && `Not plotted: ${counted(fitted.length - sets.length, "image")} without labels.`,
    omitted && `To stay small, the plot leaves out the last ${counted(omitted, "region")} of the fullest images; regions.csv holds all.`,
  ].filter(Boolean).join(" ");
  if (new Set(fitted.map(({ result }) => JSON.stringify(result.lifetimes))).size > 1) {
    warn("Each image has lifetimes of its own, so their fractions do not mean the same. To compare fractions, fit all with the same lifetimes.");
  }
}

for (const image of facts.images) image.card = card(image);
byId("quantity").append(...facts.quantities.map(({ name, description }) => make("option", { value: name }, `${name}: ${description}`)));
byId("grouping").append(...[...facts.headings, "input"].map((heading) => make("option", {}, heading)));
byId("grouping").selectedIndex = Math.max(0, facts.headings.findIndex((heading) => /^(condition|treatment|group)s?$/i.test(heading)));
byId("grouping").onchange = regroup;
byId("weighted").onchange = repaint;
byId("quantity").onchange = () => {
  regroup();
  repaint();
};
explain();
byId("quantity").onchange();
