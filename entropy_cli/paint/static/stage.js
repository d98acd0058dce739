// The frame in view, with its strokes and outlines. A stroke is drawn here at once, whatever the program is doing.

import { Layer } from "./layer.js";
import { keepOutline } from "./outline.js";
import { Pointers } from "./pointers.js";
import { postInTurn } from "./server.js";
import { Viewport } from "./viewport.js";

const SETTLE_MS = 150; // after a move, before the part in sight is fetched

export class Stage {
  place = null;
  #unconfirmed = []; // strokes that the program's own layer may not show yet
  #stale = new Set();
  #settling = 0;

  constructor(element, inputs, { brush, onSettle, onDraw, onError }) {
    Object.assign(this, { element, colours: inputs.colours, onDraw, onError });
    this.viewport = new Viewport(element);
    const layer = (name, canvas) => new Layer(name, this.viewport, inputs, () => this.#redraw(canvas), onError);
    this.layers = {
      picture: layer("picture", "picture"),
      strokes: layer("strokes", "strokes"),
      outlines: layer("mask", "outlines"),
    };
    this.pointers = new Pointers(this.viewport, {
      brush: () => (this.place ? brush() : { name: "move" }),
      onChange: () => this.#redraw("strokes"),
      onStroke: (stroke) => this.#send(stroke),
    });
    this.viewport.addEventListener("move", () => {
      this.#redraw(...Object.keys(this.layers));
      clearTimeout(this.#settling);
      this.#settling = setTimeout(() => {
        for (const one of Object.values(this.layers)) one.refresh();
        onSettle();
      }, SETTLE_MS);
    });
  }

  // The frames of one stack keep the zoom. Without a frame, the stage is empty.
  open(frame) {
    this.pointers.finish();
    const { width, height, input } = this.viewport.frame;
    this.place = frame && { input: frame.input, position: frame.position };
    if (!frame) return;
    this.viewport.frame = frame;
    if (frame.input !== input || frame.width !== width || frame.height !== height) this.viewport.fit();
  }

  show(channel, strokesVersion, outlines) {
    this.layers.picture.show(this.place && { ...this.place, channel }, 0);
    this.layers.strokes.show(this.place, strokesVersion);
    this.layers.outlines.show(outlines ? this.place : null, outlines?.number);
  }

  get isBusy() {
    const isLoading = Object.values(this.layers).some((one) => !one.isCurrent);
    return isLoading || this.#unconfirmed.length > 0 || this.#stale.size > 0;
  }

  async #send(stroke) {
    const sent = { ...stroke, ...this.place };
    this.#unconfirmed.push(sent);
    this.#redraw("strokes");
    try {
      sent.version = (await postInTurn("paint", sent)).strokes;
    } catch (error) {
      sent.version = -1;
      this.onError(new Error(`That stroke was not stored: ${error.message}`));
    }
    this.#redraw("strokes");
  }

  #redraw(...names) {
    if (!this.#stale.size) requestAnimationFrame(() => this.#draw());
    for (const name of names) this.#stale.add(name);
    this.onDraw();
  }

  #draw() {
    const outlineWidth = Math.ceil(devicePixelRatio * (this.viewport.zoom < 3 ? 1 : 2));
    for (const name of this.#stale) {
      const canvas = this.element.querySelector(`#${name}`);
      const context = this.viewport.cleared(canvas);
      this.layers[name].draw(context, name === "picture" && this.viewport.zoom < 4);
      if (name === "outlines") keepOutline(canvas, outlineWidth);
      if (name === "strokes") this.#finishStrokes(context);
    }
    this.#stale.clear();
    this.onDraw();
  }

  #finishStrokes(context) {
    const isHere = ({ input, position }) => input === this.place?.input && position === this.place.position;
    const isShown = ({ version }) => version <= (this.layers.strokes.version ?? -1);
    this.#unconfirmed = this.#unconfirmed.filter((one) => isHere(one) && !isShown(one));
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
