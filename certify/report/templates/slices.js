// The slice control. Every slice is already in the page; this only chooses which one shows.
for (const figure of document.querySelectorAll(".slices")) {
  const slices = [...figure.querySelectorAll("[data-axes]")];
  const [axes, moved, position] = figure.querySelectorAll("select, input");
  let stack = [];

  const offer = (select, names) =>
    select.replaceChildren(...[...new Set(names)].filter(Boolean).map((name) => new Option(name)));
  const onAxes = () => slices.filter((slice) => slice.dataset.axes === axes.value);
  const show = () => {
    for (const slice of slices) slice.classList.toggle("chosen", slice === stack[position.value]);
    position.setAttribute("aria-valuetext", stack[position.value].firstElementChild.textContent);
  };
  const chooseMoved = () => {
    stack = onAxes().filter((slice) => ["", moved.value].includes(slice.dataset.moved));
    stack.sort((first, second) => first.dataset.value - second.dataset.value);
    position.max = stack.length - 1;
    position.value = stack.findIndex((slice) => !slice.dataset.moved);
    show();
  };
  const chooseAxes = () => {
    offer(moved, onAxes().map((slice) => slice.dataset.moved));
    chooseMoved();
  };

  axes.addEventListener("change", chooseAxes);
  moved.addEventListener("change", chooseMoved);
  position.addEventListener("input", show);
  offer(axes, slices.map((slice) => slice.dataset.axes));
  chooseAxes();
  figure.classList.add("live");
}
