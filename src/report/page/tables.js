// The text and the tables.

function cell(text) {
  const [first, ...rest] = text.split("\n");
  return make("td", {}, first, ...rest.map((line) => make("small", {}, line)));
}

function fillTable(id, rows, header = []) {
  const head = make("tr", {}, ...header.map((name) => make("th", {}, name)));
  const body = rows.map((row) => make("tr", {}, ...row.map(cell)));
  byId(id).replaceChildren(...(header.length && rows.length ? [head] : []), ...body);
}

function showRegions({ header, rows }) {
  const PAGE = 25;
  let [first, sortedBy, direction] = [0, 0, 1];
  const number = (text) => parseFloat(text.replace(/^< .*/, "0").replaceAll(",", ""));
  const sort = (column) => {
    direction = column === sortedBy ? -direction : 1;
    [first, sortedBy] = [0, column];
    rows.sort((a, b) => {
      const [x, y] = [number(a[column]), number(b[column])];
      if (isNaN(x) && isNaN(y)) return direction * a[column].localeCompare(b[column]);
      return isNaN(x) - isNaN(y) || direction * (x - y);
    });
    show();
  };
  const buttons = header.map((name, column) => make("button", { onclick: () => sort(column) }, name));
  const show = () => {
    const last = Math.min(first + PAGE, rows.length);
    fillTable("region-table", rows.slice(first, last), buttons);
    buttons[sortedBy].parentNode.ariaSort = direction > 0 ? "ascending" : "descending";
    byId("page").textContent = `${first + 1} to ${last} of ${rows.length}`;
    byId("previous").disabled = first === 0;
    byId("next").disabled = last === rows.length;
  };
  for (const [id, step] of [["previous", -PAGE], ["next", PAGE]]) {
    byId(id).onclick = () => {
      first += step;
      show();
    };
  }
  byId("regions-note").textContent =
    `The posterior mean and ${facts.interval} interval from each region's summed photons. The total interval` +
    " adds the uncertainty of the lifetimes and the shift that were estimated. Click a heading to sort." +
    (facts.regionCount > rows.length
      ? ` This page holds the first ${rows.length} of ${facts.regionCount} regions; \`flimgrid report --csv\` writes all.`
      : "");
  byId("pager").hidden = rows.length <= PAGE;
  byId("regions").hidden = false;
  show();
}

function showText() {
  const settings = Object.fromEntries(facts.settings);
  const model = ["tau", "tau_short", "tau_middle", "tau_long", "f_background"].flatMap((name) => {
    const [value, unit] = [settings[name], name.startsWith("tau") ? " ns" : ""];
    if (value === undefined || (value === "0:1" && !unit)) return [];
    const ends = value.split(":").map((end) => (isNaN(end) ? end : Number(Number(end).toPrecision(4))));
    return [`${name} ${ends.length > 1 ? "free from" : "fixed at"} ${ends.join(" to ")}${/\d$/.test(value) ? unit : ""}`];
  });
  const side = 2 * Number(settings.bin) + 1;
  if (side > 1) model.push(`each pixel sums ${side} × ${side}: its intervals describe that sum, not the pixel alone`);
  byId("summary").textContent = [facts.shape, ...model].join(" · ");

  const lines = (list) => (Array.isArray(list) ? list.map(String) : []);
  lines(facts.warnings).forEach(warn);
  byId("notes").append(...lines(facts.notes).map((note) => make("li", {}, note)));
  fillTable("estimates", facts.estimates.rows, facts.estimates.header);
  fillTable("comparison", facts.comparison.rows, facts.comparison.header);
  byId("diagnosis").hidden = facts.comparison.rows.length < 2;
  for (const id of ["checks", "settings", "provenance"]) fillTable(id, facts[id]);

  let note = "Residuals are (counts − fit)/√fit; noise alone keeps 95% of them between the faint lines at ±2.";
  if (facts.viewer) {
    byId("decay-title").textContent = "Pooled decay";
    note +=
      " This is the sum of all pixels inside the mask. With so many photons, slight faults of the model or the IRF" +
      " show here that no single pixel would notice, and these intervals do not include them.";
  }
  byId("decay-note").textContent = facts.estimates.rows.length ? note : "This decay was not fitted.";
  byId("phasor").hidden = Boolean(facts.viewer) || !byId("phasor").querySelector("svg");
  byId("prior").hidden = !byId("prior").querySelector("svg");
  byId("shift").hidden = !byId("shift").querySelector("svg");
  byId("posterior").hidden = !byId("posterior").querySelector("svg");
  byId("posterior-note").textContent =
    `Each curve is one quantity's posterior, with its mean as a line, its ${facts.interval} interval shaded, and` +
    " mean ± sd above it. Where two parameters are shown together, darker is more probable.";
  if (facts.regions.rows.length) showRegions(facts.regions);
}

showText();
