// The wheel, and the slider below each stack, choose the slice on view.
for (const stack of document.querySelectorAll(".stack:has(input)")) {
  const slider = stack.querySelector("input");
  const planes = stack.querySelectorAll(".plane");
  const show = () => planes.forEach((plane, i) => (plane.hidden = i != slider.value));
  let rest = 0;
  stack.addEventListener("wheel", (event) => {
    if (event.ctrlKey) return;
    event.preventDefault();
    // A notch is one slice; a touchpad's many small steps add up to one.
    rest += event.deltaMode ? 40 * event.deltaY : event.deltaY;
    if (Math.abs(rest) < 40) return;
    slider.value = slider.valueAsNumber + Math.sign(rest);
    rest = 0;
    show();
  }, { passive: false });
  stack.addEventListener("click", () => slider.focus());
  slider.addEventListener("input", show);
  slider.hidden = false;
}
