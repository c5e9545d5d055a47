// The strokes that mark what to fill in, drawn over the picture. The server makes the mask of them.

export class Brush {
  strokes = [];
  // What was undone or cleared, a list of strokes for each time.
  undone = [];
  #layer; #sizeInput; #onChange;

  constructor(layer, sizeInput, onChange) {
    [this.#layer, this.#sizeInput, this.#onChange] = [layer, sizeInput, onChange];
  }

  /** Show these strokes on a picture of this size. */
  startOn({ width, height }, strokes = []) {
    // Whole coordinates are the centres of pixels.
    this.#layer.setAttribute("viewBox", `-0.5 -0.5 ${width} ${height}`);
    [this.strokes, this.undone] = [strokes, []];
    this.#draw();
  }

  #draw() {
    this.#layer.replaceChildren(...this.strokes.map((stroke) => this.#path(stroke)));
  }

  #path({ radius, points }) {
    const path = document.createElementNS(this.#layer.namespaceURI, "path");
    path.setAttribute("stroke-width", 2 * radius);
    if (points.length) path.setAttribute("d", `M${points[0]}L${points.join(" ")}`);
    return path;
  }

  /** `scale` is the viewer's, so that the brush has one size on the screen at any zoom. */
  begin(scale) {
    const radius = Math.max(this.#sizeInput.value / scale, 1);
    this.strokes.push({ radius, points: [] });
    this.#layer.append(this.#path(this.strokes.at(-1)));
  }

  extend(point) {
    const stroke = this.strokes.at(-1);
    stroke.points.push(point);
    this.#layer.lastChild.replaceWith(this.#path(stroke));
    if (stroke.points.length === 1) this.#onChange();
  }

  undo(count = 1) {
    this.undone.push(this.strokes.splice(-count));
    this.#draw();
    this.#onChange();
  }

  redo() {
    this.strokes.push(...this.undone.pop());
    this.#draw();
    this.#onChange();
  }
}
