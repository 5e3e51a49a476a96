// Colours the maps of stepper.py for the period that the slider is at.
(() => {
  const day = JSON.parse(document.getElementById("day").textContent);
  const root = document.getElementById("stepper");
  const slider = root.querySelector("input");
  const play = document.getElementById("play");
  const layers = Object.entries(day.layers).map(([name, layer]) => {
    const shapes = [...root.querySelector(`g.${name}`).children];
    return { ...layer, shapes, names: shapes.map((shape) => shape.textContent) };
  });

  function paint({ shapes, names, values, span, palette, unit, sizes, limits, tips }, period) {
    const limited = new Set(limits?.[period]);
    shapes.forEach((shape, k) => {
      const round = shape.tagName === "circle";
      const words = Object.entries(tips).map(([unit, rows]) => `${rows[period][k]} ${unit}`);
      if (values) {
        const share = Math.min(Math.max((values[period][k] - span[0]) / (span[1] - span[0]), 0), 1);
        shape.setAttribute(round ? "fill" : "stroke", palette[Math.round(share * (palette.length - 1))]);
        if (unit) words.push(`${values[period][k]} ${unit}`);
      }
      if (sizes) shape.setAttribute(round ? "r" : "stroke-width", sizes[period][k]);
      shape.classList.toggle("limit", limited.has(k));
      shape.firstChild.textContent = words.length ? `${names[k]}: ${words.join(", ")}` : names[k];
    });
  }

  function show() {
    const period = slider.valueAsNumber;
    root.querySelector("output").textContent = day.labels[period];
    slider.setAttribute("aria-valuetext", day.labels[period]);
    root.querySelectorAll("dd").forEach((cell, k) => (cell.textContent = day.figures[k][period]));
    layers.forEach((layer) => paint(layer, period));
  }

  function step(by) {
    slider.value = (slider.valueAsNumber + by + day.labels.length) % day.labels.length;
    show();
  }

  let timer = null;
  function run(on) {
    clearInterval(timer);
    timer = on ? setInterval(() => step(1), Math.max(100, Math.min(600, 15000 / day.labels.length))) : null;
    play.textContent = on ? "Pause" : "Play";
  }

  play.onclick = () => run(timer === null);
  document.getElementById("back").onclick = () => (run(false), step(-1));
  document.getElementById("next").onclick = () => (run(false), step(1));
  slider.oninput = () => (run(false), show());
  show();
})();
