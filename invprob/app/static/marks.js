// What is marked on the picture to tell of its blur: a box, a light's trail, or a streak.

// On the screen: how far a click may miss, and the least that counts as a drag.
const SLACK_PIXELS = 6;

export class Marks {
  /** "region", "trail", "motion" or "disk": what a drag marks. */
  kind = null;
  // For each kind, the two ends of the last drag.
  drags = {};
  #layer; #onEnd; #size; #scale; #drag;

  constructor(layer, onEnd) {
    [this.#layer, this.#onEnd] = [layer, onEnd];
  }

  startOn({ width, height }, drags = {}) {
    [this.#size, this.drags] = [[width, height], drags];
    this.#layer.setAttribute("viewBox", `-0.5 -0.5 ${width} ${height}`);
  }

  get region() {
    const { from, to } = this.drags.region ?? {};
    if (!from) return null;
    const [left, top] = from.map((at, axis) => Math.min(at, to[axis]));
    const [width, height] = from.map((at, axis) => Math.abs(at - to[axis]) + 1);
    return { left, top, width, height };
  }

  get trail() {
    const { to, slack } = this.drags.trail ?? {};
    return to ? { x: to[0], y: to[1], slack } : null;
  }

  /** The length and angle of the last drag, and its middle. */
  get span() {
    const { from, to } = this.drags[this.kind];
    const [right, up] = [to[0] - from[0], from[1] - to[1]];
    const angle = (Math.atan(up / right) * 180) / Math.PI;
    return { length: Math.hypot(right, up) + 1, angle, middle: from.map((at, axis) => (at + to[axis]) / 2) };
  }

  begin(scale) {
    [this.#scale, this.#drag] = [scale, null];
  }

  extend(point) {
    const to = point.map((at, axis) => Math.min(Math.max(at, 0), this.#size[axis] - 1));
    const slack = Math.min(Math.max(Math.round(SLACK_PIXELS / this.#scale), 2), 100);
    this.#drag = { from: this.#drag?.from ?? to, to, slack };
    this.draw(this.kind, this.#drag);
  }

  end() {
    const { from, to } = this.#drag;
    const isDrag = Math.hypot(to[0] - from[0], to[1] - from[1]) * this.#scale > SLACK_PIXELS;
    if (!isDrag && this.kind !== "trail") return this.draw();
    this.drags[this.kind] = this.#drag;
    this.#onEnd();
  }

  draw(kind = this.kind, drag = this.drags[kind]) {
    const { from: [left, top], to: [x, y], slack } = drag ?? { from: [], to: [] };
    const ring = 3 * slack;
    const outline = {
      region: `M${left},${top}H${x}V${y}H${left}Z`,
      trail: `M${x - ring},${y}a${ring},${ring} 0 1 0 0,-0.01`,
    };
    this.#layer.firstChild.setAttribute("d", drag ? (outline[kind] ?? `M${left},${top}L${x},${y}`) : "");
  }
}
