// The frame in view, with its strokes and outlines. A stroke is drawn here at once, whatever the server is doing.

import { Layer } from "./layer.js";
import { keepOutline } from "./outline.js";
import { Pointers } from "./pointers.js";
import { postInTurn } from "./server.js";
import { Viewport } from "./viewport.js";

const SETTLE_MS = 150; // after a move, before the part in sight is fetched

// The page's main area: three stacked canvases, for the picture, the strokes and the outlines.
export class Stage {
  positionKey = null; // the input and the position in view
  #unconfirmed = []; // strokes that the server's layer may not show yet
  #stale = new Set(); // the names of the canvases to draw again
  #settleTimer = 0; // the timer that waits for a move to end

  constructor(element, inputs, { getBrush, onSettle, onDraw, onError }) {
    Object.assign(this, { element, colours: inputs.colours, onDraw, onError });
    this.viewport = new Viewport(element);
    const makeLayer = (name, canvas) =>
      new Layer(name, this.viewport, inputs, () => this.#requestRedraw(canvas), onError);
    this.layers = {
      picture: makeLayer("picture", "picture"),
      strokes: makeLayer("strokes", "strokes"),
      outlines: makeLayer("mask", "outlines"),
    };
    this.pointers = new Pointers(this.viewport, {
      getBrush: () => (this.positionKey ? getBrush() : { name: "move" }),
      onChange: () => this.#requestRedraw("strokes"),
      onStroke: (stroke) => this.#sendStroke(stroke),
    });
    this.viewport.addEventListener("move", () => {
      this.#requestRedraw(...Object.keys(this.layers));
      clearTimeout(this.#settleTimer);
      this.#settleTimer = setTimeout(() => {
        for (const layer of Object.values(this.layers)) layer.refresh();
        onSettle();
      }, SETTLE_MS);
    });
  }

  // Put a frame on the stage, or empty it if that is null. The frames of one stack keep the zoom.
  open(frame) {
    this.pointers.finishStroke();
    const { width, height, input } = this.viewport.frame;
    this.positionKey = frame && { input: frame.input, position: frame.position };
    if (!frame) return;
    this.viewport.frame = frame;
    if (frame.input !== input || frame.width !== width || frame.height !== height) this.viewport.fit();
  }

  // Ask the layers for this channel and contrast, this version of the strokes, and these outlines.
  show({ channel, contrast }, strokesVersion, outlines) {
    const { positionKey } = this;
    this.layers.picture.show(positionKey && { ...positionKey, channel }, JSON.stringify(contrast), contrast);
    this.layers.strokes.show(positionKey, strokesVersion);
    this.layers.outlines.show(outlines ? positionKey : null, outlines?.number, { number: outlines?.number });
  }

  // Whether a stroke has been sent that the server's layer does not show yet.
  get awaitsStrokes() {
    return this.#unconfirmed.length > 0;
  }

  // Whether anything is still to be fetched, confirmed or drawn.
  get isBusy() {
    const isLoading = Object.values(this.layers).some((layer) => !layer.isCurrent);
    return isLoading || this.awaitsStrokes || this.#stale.size > 0;
  }

  // Send a finished stroke to the server, and keep drawing it here until the server's layer shows it.
  async #sendStroke(stroke) {
    const sent = { ...stroke, ...this.positionKey };
    this.#unconfirmed.push(sent);
    this.#requestRedraw("strokes");
    try {
      sent.version = (await postInTurn("paint", sent)).strokes;
    } catch (error) {
      sent.version = -1;
      this.onError(new Error(`That stroke was not stored: ${error.message}`, { cause: error }));
    }
    this.#requestRedraw("strokes");
  }

  // Have the named canvases drawn again at the next animation frame.
  #requestRedraw(...names) {
    if (!this.#stale.size) requestAnimationFrame(() => this.#drawStaleCanvases());
    for (const name of names) this.#stale.add(name);
    this.onDraw();
  }

  // Draw each canvas for which a redraw was requested.
  #drawStaleCanvases() {
    const outlineWidth = Math.ceil(devicePixelRatio * (this.viewport.zoom < 3 ? 1 : 2));
    for (const name of this.#stale) {
      const canvas = this.element.querySelector(`#${name}`);
      const context = this.viewport.prepareCanvas(canvas);
      this.layers[name].draw(context, name === "picture" && this.viewport.zoom < 4);
      if (name === "outlines") keepOutline(canvas, outlineWidth);
      if (name === "strokes") this.#drawUnconfirmedStrokes(context);
    }
    this.#stale.clear();
    this.onDraw();
  }

  // Add the strokes that the server's layer does not show yet, and then make the insides of all strokes translucent.
  #drawUnconfirmedStrokes(context) {
    const isHere = ({ input, position }) =>
      input === this.positionKey?.input && position === this.positionKey.position;
    const isShown = ({ version }) => version <= (this.layers.strokes.version ?? -1);
    this.#unconfirmed = this.#unconfirmed.filter((stroke) => isHere(stroke) && !isShown(stroke));
    context.lineCap = context.lineJoin = "round";
    for (const { brush, width, points } of [...this.#unconfirmed, this.pointers.stroke].filter(Boolean)) {
      context.globalCompositeOperation = brush === "eraser" ? "destination-out" : "source-over";
      context.strokeStyle = `#${this.colours[brush]}`;
      context.lineWidth = width;
      context.beginPath();
      context.moveTo(points[0][0] - 0.01, points[0][1]); // so that a click makes a dot
      for (const point of points) context.lineTo(...point);
      context.stroke();
    }
    keepOutline(context.canvas, Math.ceil(3 * devicePixelRatio), 0.25); // or a whole mask would hide its image
  }
}
