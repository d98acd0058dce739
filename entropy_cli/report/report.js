// Draws the masks and charts of `compare`'s report, for each section as it is opened, from the JSON in that section.

// Append a new HTML or SVG element with these attributes and this text to `parent`, and return it.
function addElement(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const node = isSvg ? document.createElementNS(SVG_NAMESPACE, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

// The parser knows the namespace, which keeps every address out of the page.
const SVG_NAMESPACE = new DOMParser()
  .parseFromString("<svg></svg>", "text/html")
  .querySelector("svg").namespaceURI;

// Return a chart's y coordinates, which run downwards, from base64 with a byte for each height.
const decodeHeights = (packed) => Array.from(atob(packed), (char) => 260 - char.charCodeAt(0));

// Append an empty SVG chart, in which x runs from 0 to 1 and y from 0 to 265, and return it.
function addChart(parent, label) {
  const attributes = { viewBox: "0 0 1 265", preserveAspectRatio: "none", role: "img", "aria-label": label };
  return addElement(parent, "svg", attributes);
}

// Draw a vertical line on a chart at each of a method's thresholds, and return the lines.
function markThresholds(svg, tile) {
  return tile.marks.map((x) => {
    const line = addElement(svg, "line", { x1: x, x2: x, y1: 0, y2: 265 });
    addElement(line, "title", {}, `${tile.method}: ${tile.result}`);
    return line;
  });
}

// Draw a frame's histogram with its axis labels, and return the chart.
function drawHistogram(parent, data) {
  const svg = addChart(parent, "histogram");
  const bars = decodeHeights(data.histogram).map((y, i, all) => `${i / all.length},${y} ${(i + 1) / all.length},${y}`);
  addElement(svg, "polygon", { points: `0,265 ${bars.join(" ")} 1,265` });
  const axis = addElement(parent, "p");
  const labels = [data.range[0], "histogram (square root) and thresholds", data.range[1]];
  for (const text of labels) addElement(axis, "span", {}, text);
  return svg;
}

// Draw a method's criterion against the candidate thresholds, and mark those that it chose.
function drawCurve(parent, tile) {
  const svg = addChart(parent, `criterion of ${tile.method}`);
  const points = decodeHeights(tile.curve).map((y, i, all) => `${i / (all.length - 1)},${y}`);
  addElement(svg, "polyline", { points: points.join(" ") });
  markThresholds(svg, tile);
}

// Return a promise of the ImageData of the picture in a data URL.
function loadPixels(url) {
  return new Promise((resolve) => {
    const image = new Image();
    image.onload = () => {
      const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
      const context = canvas.getContext("2d");
      context.drawImage(image, 0, 0);
      resolve(context.getImageData(0, 0, image.width, image.height));
    };
    image.src = url;
  });
}

// Draw a method's result from its layer and shades. Masked pixels, and errors against `truth`, are coloured.
function drawMask(parent, tile, layer, truth) {
  const shades = new Uint8Array(256);
  for (const [start, shade] of tile.shades) shades.fill(shade, start);
  const picture = new ImageData(layer.width, layer.height);
  const out = picture.data;
  for (let i = 0; i < out.length; i += 4) {
    const code = layer.data[i];
    const gray = shades[code];
    if (code === settings.leftOut) out.set(settings.notScored, i);
    else if (truth && gray > 0 !== truth.data[i] > 0) out.set(gray ? settings.falseObject : settings.missedObject, i);
    else out[i] = out[i + 1] = out[i + 2] = gray;
    out[i + 3] = 255;
  }
  const attributes = { width: layer.width, height: layer.height, role: "img", "aria-label": tile.method };
  const canvas = addElement(parent, "canvas", attributes);
  canvas.getContext("2d").putImageData(picture, 0, 0);
  canvas.onclick = () => parent.classList.toggle("large");
}

// Draw a frame's section: its histogram, and a tile for each method with its mask and its curve.
async function drawSection(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  const [truth, ...layers] = await Promise.all([data.truth, ...data.layers].map((url) => url && loadPixels(url)));
  clearSection(section);
  if (!section.open) return;
  const histogram = data.histogram && drawHistogram(section.querySelector(".chart"), data);
  if (!data.isGrouped) data.tiles.sort((a, b) => settings.order.indexOf(a.method) - settings.order.indexOf(b.method));
  for (const tile of data.tiles) {
    const figure = addElement(section.querySelector(".tiles"), "figure", { title: tile.note || "" });
    const caption = addElement(figure, "figcaption");
    addElement(caption, "b", {}, tile.method);
    addElement(caption, "span", { class: "result" }, tile.result || "");
    addElement(caption, "span", { class: "score" }, tile.score || "");
    if (tile.shades) drawMask(figure, tile, layers[tile.layer], truth);
    if (tile.curve) drawCurve(figure, tile);
    if (!tile.shades || !tile.curve) {
      addElement(figure, "small", {}, tile.note || (tile.curve ? "" : "no single criterion curve"));
    }
    if (tile.alike) addElement(figure, "small", { class: "alike" }, `nearly the same: ${tile.alike}`);
    const lines = histogram && tile.onImage ? markThresholds(histogram, tile) : [];
    figure.onmouseenter = figure.onmouseleave = (event) => {
      for (const line of lines) line.classList.toggle("lit", event.type === "mouseenter");
    };
  }
}

// Remove a section's histogram and tiles.
function clearSection(section) {
  for (const part of section.querySelectorAll(".chart, .tiles")) part.replaceChildren();
}

document.addEventListener("toggle", (event) => (event.target.open ? drawSection : clearSection)(event.target), true);
document.querySelector("input").oninput = (event) => {
  const wanted = event.target.value.toLowerCase();
  for (const name of document.querySelectorAll(".name")) {
    name.closest("details, p").hidden = !name.textContent.toLowerCase().includes(wanted);
  }
};
document.querySelector("details")?.setAttribute("open", "");
