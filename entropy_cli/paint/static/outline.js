// Turns a mask on a canvas into its outlines, which are then as thin at any zoom.

// A scratch canvas for the shapes without their rims.
const inside = new OffscreenCanvas(1, 1);

// Erase a canvas's shapes but for a rim of `width` pixels. Their insides keep `opacityInside`, from 0 to 1.
export function keepOutline(canvas, width, opacityInside = 0) {
  [inside.width, inside.height] = [canvas.width, canvas.height];
  const shrunk = inside.getContext("2d");
  for (const [x, y] of [[width, 0], [-width, 0], [0, width], [0, -width]]) {
    shrunk.drawImage(canvas, x, y);
    shrunk.globalCompositeOperation = "destination-in";
  }
  const context = canvas.getContext("2d");
  context.save();
  context.resetTransform();
  context.globalCompositeOperation = "destination-out";
  context.globalAlpha = 1 - opacityInside;
  context.drawImage(inside, 0, 0);
  context.lineWidth = 2 * width;
  context.strokeRect(0, 0, canvas.width, canvas.height); // an object goes on beyond the canvas
  context.restore();
}
