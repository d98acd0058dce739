// Mouse, pen and fingers on the stage: one paints, and two fingers, the other buttons or the wheel move the image.

const PEN_ERASER = 5;
const LEAST_STEP = 1.5; // screen pixels between a stroke's points
const MOST_POINTS = 1500; // a longer stroke goes on as a new one
const PINCH_SLIP = 30; // screen pixels that a first finger may paint before a second makes it a pinch

export class Pointers {
  stroke = null; // that is being painted
  #down = new Map();
  #painter = null;

  // `brush()` gives the tool's name and its size on the screen.
  constructor(viewport, { brush, onChange, onStroke }) {
    Object.assign(this, { viewport, brush, onChange, onStroke });
    const { stage } = viewport;
    stage.addEventListener("pointerdown", (event) => this.#press(event));
    stage.addEventListener("pointermove", (event) => this.#move(event));
    stage.addEventListener("pointerup", (event) => this.#release(event));
    stage.addEventListener("pointercancel", (event) => this.#release(event));
    stage.addEventListener("contextmenu", (event) => event.preventDefault());
    stage.addEventListener("wheel", (event) => this.#turn(event), { passive: false });
  }

  onStage(event) {
    const { left, top } = this.viewport.stage.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  finish() {
    const { stroke } = this;
    this.stroke = this.#painter = null;
    if (stroke) this.onStroke(stroke);
  }

  #press(event) {
    if (event.pointerType === "touch" && this.#painter?.pointerType === "pen") return; // the hand that holds it
    if (event.pointerType === "pen") this.#down.clear();
    if (this.stroke && this.#extent() < PINCH_SLIP) this.stroke = null;
    this.finish();
    this.viewport.stage.setPointerCapture(event.pointerId);
    this.#down.set(event.pointerId, this.onStage(event));
    const { name, size } = this.brush();
    if (this.#down.size === 1 && name !== "move" && [0, PEN_ERASER].includes(event.button)) {
      this.#painter = event;
      const brush = event.button === PEN_ERASER ? "eraser" : name;
      this.stroke = { brush, width: Math.max(1, size / this.viewport.zoom), points: [this.#point(event)] };
    }
    this.onChange();
  }

  #move(event) {
    if (!this.#down.has(event.pointerId)) return;
    const before = gripOf(this.#down);
    this.#down.set(event.pointerId, this.onStage(event));
    if (this.stroke) {
      const between = event.getCoalescedEvents?.() ?? [];
      for (const one of [...between, event]) this.#extend(this.#point(one));
      this.onChange();
      return;
    }
    const now = gripOf(this.#down);
    this.viewport.pan(now.middle[0] - before.middle[0], now.middle[1] - before.middle[1]);
    if (before.span && now.span) this.viewport.zoomBy(now.span / before.span, now.middle);
  }

  #extend(point) {
    const { stroke } = this;
    if (distance(point, stroke.points.at(-1)) * this.viewport.zoom < LEAST_STEP) return;
    stroke.points.push(point);
    if (stroke.points.length < MOST_POINTS) return;
    this.stroke = { ...stroke, points: [point] };
    this.onStroke(stroke);
  }

  #release(event) {
    if (this.#down.delete(event.pointerId)) this.finish();
  }

  #turn(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1); // Ctrl: a touchpad's pinch
    this.viewport.zoomBy(Math.exp(-pixels / 400), this.onStage(event));
  }

  #point(event) {
    return this.viewport.inImage(this.onStage(event)).map((value) => Math.round(10 * value) / 10);
  }

  #extent() {
    const { points } = this.stroke;
    return Math.max(...points.map((point) => distance(point, points[0]))) * this.viewport.zoom;
  }
}

function distance([x, y], [otherX, otherY]) {
  return Math.hypot(x - otherX, y - otherY);
}

function gripOf(pointers) {
  const [one, other = one] = pointers.values();
  return { middle: [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2], span: distance(one, other) };
}
