// Draws the masks and charts of `compare`'s report, for each section as it is opened, from the JSON in that section.

const TINT_ALPHA = 150; // of wrong and masked pixels in the viewer, so that the image shows through
const settings = JSON.parse(document.getElementById("settings").textContent);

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
  const title = `histogram${data.isFiltered ? " of the filtered image" : ""} (square root) and thresholds`;
  const labels = [data.range[0], title, data.range[1]];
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

// Return a promise of the ImageData of the picture in a data URL, or of nothing without one.
async function loadPixels(url) {
  return url ? readPixels(await loadImage(url)) : undefined;
}

// Return a canvas of a layer's size, in which `paint(rgba, offset)` has set each pixel's four bytes.
function paintCanvas({ width, height }, paint) {
  const picture = new ImageData(width, height);
  const rgba = picture.data;
  for (let offset = 0; offset < rgba.length; offset += 4) paint(rgba, offset);
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

// Return functions that give, for a pixel's offset in the layer, a method's gray and any colour of an error or mask.
function decodeResult(tile, layer, truth) {
  const shades = new Uint8Array(256);
  for (const [start, shade] of tile.shades) shades.fill(shade, start);
  shades[settings.maskedCode] = 0;
  const [codes, isObject] = [layer.data, truth?.data];
  const getGray = (i) => shades[codes[i]];
  const getTint = (i) => {
    if (codes[i] === settings.maskedCode) return settings.masked;
    if (!isObject || getGray(i) > 0 === isObject[i] > 0) return null;
    return getGray(i) ? settings.falseObject : settings.missedObject;
  };
  return { getGray, getTint };
}

// Return a canvas with a method's result. Masked pixels, and errors against `truth`, are coloured.
function drawMask(tile, layer, truth) {
  const { getGray, getTint } = decodeResult(tile, layer, truth);
  return paintCanvas(layer, (rgba, i) => {
    const tint = getTint(i);
    if (tint) rgba.set(tint, i);
    else rgba[i] = rgba[i + 1] = rgba[i + 2] = getGray(i);
    rgba[i + 3] = 255;
  });
}

// Return canvases with a mask's tints and outlines, as layers for the viewer.
function drawOverlays(tile, layer, truth) {
  const { getGray, getTint } = decodeResult(tile, layer, truth);
  const rowBytes = 4 * layer.width;
  const tints = paintCanvas(layer, (rgba, i) => {
    const tint = getTint(i);
    if (!tint) return;
    rgba.set(tint, i);
    rgba[i + 3] = TINT_ALPHA;
  });
  const outlines = paintCanvas(layer, (rgba, i) => {
    const hasLeftEdge = i % rowBytes > 0 && getGray(i) !== getGray(i - 4);
    const hasTopEdge = i >= rowBytes && getGray(i) !== getGray(i - rowBytes);
    if (!hasLeftEdge && !hasTopEdge) return;
    rgba.set(OUTLINE_RGBA, i);
    rgba[i + 3] = 252 + hasLeftEdge + 2 * hasTopEdge;
  });
  return { tints, outlines };
}

// Return the command that makes a method's result for all inputs.
function formatCommand(tile) {
  return `${settings.program} ${tile.options} ${settings.inputs}`;
}

// Return a section's data, with its tiles in the order in which they are shown.
function readSection(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  if (!data.isGrouped) data.tiles.sort((a, b) => settings.order.indexOf(a.method) - settings.order.indexOf(b.method));
  return data;
}

// Open the viewer on a method's result in a section, or on the one that stands for it, or else on the first.
function openViewer(section, method) {
  const data = readSection(section);
  const detail = JSON.parse(section.querySelector(".detail")?.textContent ?? "null");
  const urls = detail ?? { ...data, picture: section.querySelector("img")?.src };
  const loadSlide = async (tile) => {
    const loading = [loadImage(urls.picture), loadPixels(urls.layers[tile.layer]), loadPixels(urls.truth)];
    const [picture, layer, truth] = await Promise.all(loading);
    return {
      title: `${tile.method}: ${section.querySelector(".name").textContent}`,
      caption: [tile.result, tile.score, data.shown].filter(Boolean).join(", "),
      warning: tile.warning,
      command: formatCommand(tile),
      width: data.size[0],
      height: data.size[1],
      picture,
      result: drawMask(tile, layer, truth),
      resultName: settings.hasMasks ? "Mask" : "Quantized",
      startsWithResult: !settings.hasMasks,
      ...(settings.hasMasks && drawOverlays(tile, layer, truth)),
      isExact: true,
      isShrunkForRoom: data.isShrunk && !detail,
    };
  };
  const tiles = data.tiles.filter((tile) => tile.shades);
  const index = tiles.findIndex((tile) => [tile.method, ...(tile.alike?.split(", ") ?? [])].includes(method));
  const slides = tiles.map((tile) => () => loadSlide(tile));
  if (slides.length && (index >= 0 || !method)) viewer.open(slides, Math.max(index, 0));
}

// Draw a frame's section: its histogram, and a tile for each method with its mask, curve, warnings and command.
async function drawSection(section) {
  const data = readSection(section);
  const [truth, ...layers] = await Promise.all([data.truth, ...data.layers].map(loadPixels));
  clearSection(section);
  if (!section.open) return;
  const histogram = data.histogram && drawHistogram(section.querySelector(".chart"), data);
  section.querySelector(".overview").onclick = (event) => event.target.matches("img") && openViewer(section);
  for (const tile of data.tiles) {
    const figure = addElement(section.querySelector(".tiles"), "figure", { title: tile.note || "" });
    const caption = addElement(figure, "figcaption");
    addElement(caption, "b", {}, tile.method);
    addElement(caption, "span", { class: "result" }, tile.result || "");
    addElement(caption, "span", { class: "score" }, tile.score || "");
    if (tile.shades) {
      const button = addElement(figure, "button", { class: "mask", "aria-label": `Enlarge ${tile.method}` });
      button.append(drawMask(tile, layers[tile.layer], truth));
      button.onclick = () => openViewer(section, tile.method);
    }
    if (tile.curve) drawCurve(figure, tile);
    if (tile.warning) addElement(figure, "small", { class: "warning" }, tile.warning);
    if (!tile.curve && !tile.warning) addElement(figure, "small", {}, tile.note || "no single criterion curve");
    if (tile.alike) addElement(figure, "small", {}, `nearly the same: ${tile.alike}`);
    if (tile.shades) {
      const command = addElement(figure, "p", { class: "command" });
      addElement(command, "code", {}, formatCommand(tile));
      addElement(command, "button", {}, "Copy");
    }
    const lines = histogram && tile.isCharted ? markThresholds(histogram, tile) : [];
    figure.onmouseenter = figure.onmouseleave = (event) => {
      for (const line of lines) line.classList.toggle("lit", event.type === "mouseenter");
    };
  }
}

// Remove a section's histogram and tiles.
function clearSection(section) {
  for (const part of section.querySelectorAll(".chart, .tiles")) part.replaceChildren();
}

for (const section of document.querySelectorAll("details")) {
  section.ontoggle = () => (section.open ? drawSection : clearSection)(section);
}
document.querySelector("header input").oninput = (event) => {
  const wanted = event.target.value.toLowerCase();
  for (const name of document.querySelectorAll(".name")) {
    name.closest("details, p").hidden = !name.textContent.toLowerCase().includes(wanted);
  }
};
// A method in a ranking links to its result in the first section that is open.
for (const cell of document.querySelectorAll("aside td:not(:empty) + td:nth-child(2)")) {
  const method = cell.textContent;
  cell.replaceChildren();
  addElement(cell, "a", { href: "#" }, method).onclick = (event) => {
    event.preventDefault();
    const section = document.querySelector("details[open]:not([hidden])") ?? document.querySelector("details");
    if (section) openViewer(section, method);
  };
}
document.querySelector("details")?.setAttribute("open", "");
