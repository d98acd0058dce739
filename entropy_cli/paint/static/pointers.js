// Mouse, pen and fingers on the stage: one paints, and two fingers, the other buttons or the wheel move the image.

const PEN_ERASER_BUTTON = 5; // a pointer event's `button` for the eraser end of a pen
const MIN_STEP_PIXELS = 1.5; // screen pixels between a stroke's points
const MAX_STROKE_POINTS = 1500; // a longer stroke goes on as a new one
const PINCH_SLIP_PIXELS = 30; // screen pixels that a first finger may paint before a second makes it a pinch

// Turns the pointer events on the stage into strokes, and into moves of the viewport.
export class Pointers {
  stroke = null; // that is being painted
  #pressed = new Map(); // the location on the stage of each pointer that is pressed, by its id
  #painter = null; // the event that began the stroke

  // `getBrush()` returns the tool's name and its size on the screen.
  constructor(viewport, { getBrush, onChange, onStroke }) {
    Object.assign(this, { viewport, getBrush, onChange, onStroke });
    const { stage } = viewport;
    stage.addEventListener("pointerdown", (event) => this.#handlePress(event));
    stage.addEventListener("pointermove", (event) => this.#handleMove(event));
    stage.addEventListener("pointerup", (event) => this.#handleRelease(event));
    stage.addEventListener("pointercancel", (event) => this.#handleRelease(event));
    stage.addEventListener("contextmenu", (event) => event.preventDefault());
    stage.addEventListener("wheel", (event) => this.#handleWheel(event), { passive: false });
  }

  // Return an event's [x, y] in screen pixels from the stage's corner.
  locateOnStage(event) {
    const { left, top } = this.viewport.stage.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  // End the stroke that is being painted, if any, and hand it to `onStroke`.
  finishStroke() {
    const { stroke } = this;
    this.stroke = this.#painter = null;
    if (stroke) this.onStroke(stroke);
  }

  // Begin a stroke if this is the only pointer down and it paints. Any stroke under way is ended, or dropped if short.
  #handlePress(event) {
    if (event.pointerType === "touch" && this.#painter?.pointerType === "pen") return; // the hand that holds it
    if (event.pointerType === "pen") this.#pressed.clear();
    if (this.stroke && this.#measureStrokeExtent() < PINCH_SLIP_PIXELS) this.stroke = null;
    this.finishStroke();
    this.viewport.stage.setPointerCapture(event.pointerId);
    this.#pressed.set(event.pointerId, this.locateOnStage(event));
    const { name, size } = this.getBrush();
    if (this.#pressed.size === 1 && name !== "move" && [0, PEN_ERASER_BUTTON].includes(event.button)) {
      this.#painter = event;
      const brush = event.button === PEN_ERASER_BUTTON ? "eraser" : name;
      this.stroke = { brush, width: Math.max(1, size / this.viewport.zoom), points: [this.#locateInImage(event)] };
    }
    this.onChange();
  }

  // Extend the stroke, or without a stroke pan and zoom the image with the pointers that are down.
  #handleMove(event) {
    if (!this.#pressed.has(event.pointerId)) return;
    const before = measureGrip(this.#pressed);
    this.#pressed.set(event.pointerId, this.locateOnStage(event));
    if (this.stroke) {
      const between = event.getCoalescedEvents?.() ?? [];
      for (const moved of [...between, event]) this.#extendStroke(this.#locateInImage(moved));
      this.onChange();
      return;
    }
    const now = measureGrip(this.#pressed);
    this.viewport.pan(now.middle[0] - before.middle[0], now.middle[1] - before.middle[1]);
    if (before.span && now.span) this.viewport.zoomBy(now.span / before.span, now.middle);
  }

  // Add a point to the stroke unless it is too near the last. A full stroke is handed over, and a new one begun.
  #extendStroke(point) {
    const { stroke } = this;
    if (measureDistance(point, stroke.points.at(-1)) * this.viewport.zoom < MIN_STEP_PIXELS) return;
    stroke.points.push(point);
    if (stroke.points.length < MAX_STROKE_POINTS) return;
    this.stroke = { ...stroke, points: [point] };
    this.onStroke(stroke);
  }

  // End the stroke when a pointer that was down is lifted.
  #handleRelease(event) {
    if (this.#pressed.delete(event.pointerId)) this.finishStroke();
  }

  // Zoom about the pointer as the wheel turns.
  #handleWheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1); // Ctrl: a touchpad's pinch
    this.viewport.zoomBy(Math.exp(-pixels / 400), this.locateOnStage(event));
  }

  // Return an event's [x, y] in the image's pixels, to a tenth of a pixel.
  #locateInImage(event) {
    return this.viewport.convertToImage(this.locateOnStage(event)).map((value) => Math.round(10 * value) / 10);
  }

  // Return how far the stroke reaches from its first point, in screen pixels.
  #measureStrokeExtent() {
    const { points } = this.stroke;
    return Math.max(...points.map((point) => measureDistance(point, points[0]))) * this.viewport.zoom;
  }
}

// Return the distance between two points.
function measureDistance([x, y], [otherX, otherY]) {
  return Math.hypot(x - otherX, y - otherY);
}

// Return the midpoint of the first two pointers and the distance between them, which is 0 for a single pointer.
function measureGrip(pointers) {
  const [first, second = first] = pointers.values();
  return { middle: [(first[0] + second[0]) / 2, (first[1] + second[1]) / 2], span: measureDistance(first, second) };
}
