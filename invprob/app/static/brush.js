// The strokes that mark what to fill in, drawn over the picture. The server makes the mask of them.

export class Brush {
  strokes = [];
  #layer; #sizeInput; #onChange;

  constructor(layer, sizeInput, onChange) {
    [this.#layer, this.#sizeInput, this.#onChange] = [layer, sizeInput, onChange];
  }

  startOn({ width, height }) {
    // Whole coordinates are the centres of pixels.
    this.#layer.setAttribute("viewBox", `-0.5 -0.5 ${width} ${height}`);
    this.strokes = [];
    this.#layer.replaceChildren();
  }

  /** `scale` is the viewer's, so that the brush has one size on the screen at any zoom. */
  begin(scale) {
    const radius = Math.max(this.#sizeInput.value / scale, 1);
    const path = document.createElementNS(this.#layer.namespaceURI, "path");
    path.setAttribute("stroke-width", 2 * radius);
    this.#layer.append(path);
    this.strokes.push({ radius, points: [] });
  }

  extend(point) {
    const { points } = this.strokes.at(-1);
    points.push(point);
    this.#layer.lastChild.setAttribute("d", `M${points[0]}L${points.join(" ")}`);
    if (points.length === 1) this.#onChange();
  }

  undo() {
    this.strokes.pop();
    this.#layer.lastChild?.remove();
    this.#onChange();
  }

  clear() {
    this.strokes = [];
    this.#layer.replaceChildren();
    this.#onChange();
  }
}
