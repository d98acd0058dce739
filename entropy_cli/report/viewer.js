// The viewer, which shows one picture over the whole window, with zoom, and with outlines that can be hidden.
//
// A report hands it *slides*: functions that each return a promise of
//   title, caption, warning, command: texts, which may be missing
//   width, height: the frame's, in pixels; the layers may be smaller
//   picture, result, tints, outlines: the layers, as images or canvases; `result` can take the picture's place
//   resultName, startsWithResult: what that layer is called, and whether it is shown at first
//   isExact: whether the outlines' alpha holds the codes of edges that pictures.py explains
//   isShrunkForRoom: whether a smaller report would have had more detail

const MAX_ZOOM = 40; // screen pixels for each of the image's, unless it takes more to fill the window
const ZOOM_STEP = 1.5; // of a key or a button
const WHEEL_PIXELS = 400; // so much scrolling doubles the zoom
const THICK_LINE_SCALE = 4; // outlines are two pixels wide once the image's pixels are this large
const OUTLINE_RGBA = [255, 230, 0, 255]; // as in overlay.py

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Return a promise of the image in a data URL, or of nothing without one.
function loadImage(url) {
  if (!url) return Promise.resolve(undefined);
  return new Promise((resolve, reject) => {
    const image = Object.assign(new Image(), { onload: () => resolve(image), onerror: reject });
    image.src = url;
  });
}

// Return the ImageData of an image or a canvas.
function readPixels(image) {
  const { width, height } = image;
  const context = Object.assign(document.createElement("canvas"), { width, height }).getContext("2d");
  context.drawImage(image, 0, 0);
  return context.getImageData(0, 0, width, height);
}

class Viewer {
  dialog = document.getElementById("viewer");
  stage = this.#find("stage");
  slides = [];
  index = 0;
  slide = null; // the one that is shown, once it has loaded
  edges = null; // the ImageData of its outlines, if they are exact
  showsResult = false;
  zoom = 1; // screen pixels for each of the frame's
  x = 0; // where the frame's corner is, on the stage
  y = 0;
  #isFitted = true;
  #isDrawPending = false;

  constructor() {
    const zoomIn = () => this.zoomBy(ZOOM_STEP);
    const actions = {
      ArrowLeft: () => this.show(this.index - 1),
      ArrowRight: () => this.show(this.index + 1),
      m: () => (this.showsResult = !this.showsResult),
      "+": zoomIn,
      "=": zoomIn, // the same key, without Shift
      "-": () => this.zoomBy(1 / ZOOM_STEP),
      f: () => this.fit(),
      Escape: () => this.dialog.close(),
    };
    // Do what a key stands for, and return whether it stands for anything. O acts on the page behind the viewer too.
    const press = (key) => {
      if (key === "o" || key === "h") document.body.classList.toggle("bare"); // H does so on the painting page
      else if (this.dialog.open && this.slide && actions[key]) actions[key]();
      else return false;
      this.requestDraw();
      return true;
    };
    document.addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey || event.target.type === "search") return;
      if (event.target.type === "range" && event.key.startsWith("Arrow")) return;
      if (press(event.key.length === 1 ? event.key.toLowerCase() : event.key)) event.preventDefault();
    });
    for (const button of this.dialog.querySelectorAll("[data-key]")) button.onclick = () => press(button.dataset.key);
    this.#find("brightness").oninput = () => this.requestDraw();
    this.#find("brightness").onpointerup = () => this.stage.focus(); // gives the arrow keys back
    this.#listenToPointer();
    new ResizeObserver(() => this.slide && (this.#isFitted ? this.fit() : this.pan(0, 0))).observe(this.stage);
  }

  #find(name) {
    return document.getElementById(`viewer-${name}`);
  }

  // Let the wheel and a double click zoom, and dragging move the picture.
  #listenToPointer() {
    const { stage } = this;
    stage.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1); // some browsers count lines
      if (this.slide) this.zoomBy(2 ** (-pixels / WHEEL_PIXELS), event.offsetX, event.offsetY);
    };
    stage.ondblclick = (event) => this.slide && this.zoomBy(ZOOM_STEP ** 2, event.offsetX, event.offsetY);
    stage.onpointerdown = (start) => {
      let last = start;
      stage.setPointerCapture(start.pointerId);
      stage.onpointermove = (event) => {
        if (event.pointerId !== start.pointerId || !this.slide) return;
        this.pan(event.clientX - last.clientX, event.clientY - last.clientY);
        last = event;
      };
    };
    stage.onlostpointercapture = () => (stage.onpointermove = null);
  }

  // Open the viewer on one of these slides. The arrow keys lead to the others.
  open(slides, index) {
    Object.assign(this, { slides, slide: null });
    for (const canvas of this.stage.children) canvas.width = 1;
    this.dialog.showModal();
    this.stage.focus();
    this.show(index);
  }

  // Load a slide and show it. If it is as large as the last, the same part stays in sight, for comparison.
  async show(index) {
    const load = this.slides[index];
    if (!load) return;
    this.index = index;
    this.stage.setAttribute("aria-busy", true);
    const slide = await load();
    if (load !== this.slides[this.index]) return; // the user has moved on
    const last = this.slide;
    this.slide = slide;
    this.edges = slide.isExact && slide.outlines ? readPixels(slide.outlines) : null;
    if (!last) this.showsResult = Boolean(slide.startsWithResult);
    this.#writeTexts();
    if (this.#isFitted || last?.width !== slide.width || last?.height !== slide.height) this.fit();
    this.#draw();
    this.stage.setAttribute("aria-busy", false);
  }

  // Fill in the slide's captions, and a note on how much detail it has.
  #writeTexts() {
    const { slide, index, slides } = this;
    const { width, height } = slide.picture;
    let note = `${index + 1} of ${slides.length}. ${slide.width} × ${slide.height} pixels, `;
    note += width === slide.width && height === slide.height ? "in full" : `shrunk to ${width} × ${height}`;
    if (slide.isShrunkForRoom) note += " to keep this report small: a report on fewer files has more detail";
    note += ". The wheel zooms, and dragging moves the picture.";
    for (const name of ["title", "caption", "warning", "command"]) this.#find(name).textContent = slide[name] ?? "";
    this.#find("note").textContent = note;
    this.#find("command").parentElement.hidden = !slide.command;
    this.#find("outlines").hidden = !slide.outlines;
    Object.assign(this.#find("result"), { hidden: !slide.result, textContent: `${slide.resultName} (M)` });
    this.dialog.querySelector("[data-key=ArrowLeft]").disabled = index === 0;
    this.dialog.querySelector("[data-key=ArrowRight]").disabled = index === slides.length - 1;
  }

  // The zoom at which the whole frame just fits the stage.
  get #fittingZoom() {
    return Math.min(this.stage.clientWidth / this.slide.width, this.stage.clientHeight / this.slide.height);
  }

  // Show the whole frame in the middle of the stage, and keep it so when the stage is resized.
  fit() {
    this.zoom = this.#fittingZoom;
    this.x = (this.stage.clientWidth - this.zoom * this.slide.width) / 2;
    this.y = (this.stage.clientHeight - this.zoom * this.slide.height) / 2;
    this.#isFitted = true;
    this.requestDraw();
  }

  // Move the frame by so many screen pixels. The middle of the stage stays on it, so that it cannot get lost.
  pan(across, down) {
    const [middleX, middleY] = [this.stage.clientWidth / 2, this.stage.clientHeight / 2];
    this.x = clamp(this.x + across, middleX - this.zoom * this.slide.width, middleX);
    this.y = clamp(this.y + down, middleY - this.zoom * this.slide.height, middleY);
    this.#isFitted = false;
    this.requestDraw();
  }

  // Multiply the zoom by a factor, within limits, about a point of the stage: by default its middle.
  zoomBy(factor, x = this.stage.clientWidth / 2, y = this.stage.clientHeight / 2) {
    const zoom = clamp(this.zoom * factor, Math.min(1, this.#fittingZoom), Math.max(MAX_ZOOM, this.#fittingZoom));
    const growth = zoom / this.zoom - 1;
    this.zoom = zoom;
    this.pan((this.x - x) * growth, (this.y - y) * growth);
  }

  // Draw before the screen is next refreshed, and only once however often this is called.
  requestDraw() {
    if (this.#isDrawPending) return;
    this.#isDrawPending = true;
    requestAnimationFrame(() => {
      this.#isDrawPending = false;
      if (this.slide && this.dialog.open) this.#draw();
    });
  }

  // Draw the picture, the tints and the outlines, each on its canvas.
  #draw() {
    const { slide, stage } = this;
    const showsOutlines = !document.body.classList.contains("bare");
    const [picture, tints, outlines] = Array.from(stage.children, (canvas) => {
      canvas.width = Math.max(1, Math.round(stage.clientWidth * devicePixelRatio));
      canvas.height = Math.max(1, Math.round(stage.clientHeight * devicePixelRatio));
      return canvas.getContext("2d");
    });
    const [left, top, width, height] = [this.x, this.y, this.zoom * slide.width, this.zoom * slide.height].map(
      (length) => length * devicePixelRatio,
    );
    const scale = width / slide.picture.width; // the screen's pixels for each of the layers'
    const drawLayer = (context, layer) => {
      Object.assign(context, { imageSmoothingEnabled: scale < 2 || !slide.isExact, imageSmoothingQuality: "high" });
      if (layer) context.drawImage(layer, left, top, width, height);
    };
    drawLayer(picture, (this.showsResult && slide.result) || slide.picture);
    if (showsOutlines) {
      drawLayer(tints, slide.tints);
      if (this.edges && scale >= 1) drawEdges(outlines, this.edges, left, top, width, height);
      else drawLayer(outlines, slide.outlines);
    }
    picture.canvas.style.filter = `brightness(${2 ** this.#find("brightness").value})`;
    this.#find("outlines").setAttribute("aria-pressed", showsOutlines);
    this.#find("result").setAttribute("aria-pressed", this.showsResult);
    this.#find("zoom").textContent = `${Math.round(100 * this.zoom)}%`;
  }
}

// Draw thin lines between the pixels that `edges` marks, for a frame that covers this rectangle of the canvas.
function drawEdges(context, edges, left, top, width, height) {
  const screen = context.createImageData(context.canvas.width, context.canvas.height);
  const pixels = new Uint32Array(screen.data.buffer);
  const [colour] = new Uint32Array(Uint8Array.from(OUTLINE_RGBA).buffer);
  const [across, down] = [width / edges.width, height / edges.height];
  const overhang = across >= THICK_LINE_SCALE ? 1 : 0; // by which a line reaches up and to the left
  const fillBox = (x0, y0, x1, y1) => {
    for (let y = Math.max(0, y0 - overhang); y <= Math.min(y1, screen.height - 1); y++) {
      for (let x = Math.max(0, x0 - overhang); x <= Math.min(x1, screen.width - 1); x++) {
        pixels[y * screen.width + x] = colour;
      }
    }
  };
  const endRow = Math.min(edges.height, (screen.height - top) / down);
  const endColumn = Math.min(edges.width, (screen.width - left) / across);
  for (let row = Math.max(0, Math.floor(-top / down)); row < endRow; row++) {
    for (let column = Math.max(0, Math.floor(-left / across)); column < endColumn; column++) {
      const code = edges.data[4 * (row * edges.width + column) + 3] & 3;
      if (!code) continue;
      const [x, y] = [Math.round(left + column * across), Math.round(top + row * down)];
      if (code & 1) fillBox(x, y, x, Math.round(top + (row + 1) * down) - 1);
      if (code & 2) fillBox(x, y, Math.round(left + (column + 1) * across) - 1, y);
    }
  }
  context.putImageData(screen, 0, 0);
}

const viewer = new Viewer();

