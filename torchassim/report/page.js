"use strict";
const byId = (id) => document.getElementById(id);
const { times, maps } = JSON.parse(byId("slides").textContent);
const slider = byId("slider");
const button = byId("play");
let timer = null;

function show() {
  const slide = slider.valueAsNumber;
  byId("when").textContent = times[slide];
  slider.setAttribute("aria-valuetext", times[slide]);
  for (const [name, { pictures, arrows }] of Object.entries(maps)) {
    byId(name).querySelector("image").setAttribute("href", pictures[slide]);
    byId(name).querySelector(".arrows")?.setAttribute("d", arrows[slide]);
  }
}

function advance() {
  slider.value = (slider.valueAsNumber + 1) % times.length;
  show();
}

function play(on) {
  clearInterval(timer);
  timer = on ? setInterval(advance, Math.max(120, 2400 / (times.length + 3))) : null;
  button.textContent = on ? "Pause" : "Play";
}

button.addEventListener("click", () => play(timer === null));
slider.addEventListener("input", () => {
  play(false);
  show();
});
for (const figure of document.querySelectorAll(".map")) {
  const toggle = () => {
    figure.classList.toggle("large");
    figure.scrollIntoView({ block: "nearest" });
  };
  figure.addEventListener("click", toggle);
  figure.addEventListener("keydown", (event) => event.key === "Enter" && toggle());
}
