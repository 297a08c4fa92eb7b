const slider = document.getElementById("time"), moments = document.querySelectorAll(".moment");
const show = () => moments.forEach((each, i) => each.classList.toggle("now", i == slider.value));
const button = document.getElementById("play");
let playing = null;
slider.addEventListener("input", show);
button.addEventListener("click", () => {
  playing = playing ? clearInterval(playing) : setInterval(() => {
    slider.value = (+slider.value + 1) % moments.length;
    show();
  }, 120);
  button.textContent = playing ? "Pause" : "Play";
});
show();
