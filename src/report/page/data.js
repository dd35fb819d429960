// The report's facts, and the maps that are packed in the page.
"use strict";

const byId = (id) => document.getElementById(id);
const facts = JSON.parse(byId("facts").textContent);

/** Children that are strings become text, so nothing from a file is ever read as markup. */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function warn(text) {
  byId("warnings").append(make("p", { className: "warning" }, text));
}

/** One plane of a map. `pack` in `packing.rs` describes the format. */
async function unpack(id, pixels) {
  const element = byId(id);
  const text = atob(element.textContent);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const offset = Number(element.dataset.offset);
  const decimals = Number(element.dataset.decimals);
  const scale = 10 ** decimals;
  const last = bytes.length - pixels;
  const at = (pixel) => {
    let code = 0;
    for (let i = last + pixel; i >= 0; i -= pixels) code = code * 256 + bytes[i];
    return code ? (offset + code) / scale : NaN;
  };
  return { at, text: (pixel) => (Number.isNaN(at(pixel)) ? "–" : at(pixel).toFixed(decimals)) };
}

/** Every map of a plane, by its path in the result. */
async function loadPlane(plane) {
  const [width, height] = facts.viewer.size;
  const ids = [...document.querySelectorAll(`script[id^="${plane}/"]`)].map((script) => script.id);
  const load = async (id) => [id.slice(id.indexOf("/") + 1), await unpack(id, width * height)];
  return Object.fromEntries(await Promise.all(ids.map(load)));
}
