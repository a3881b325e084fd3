// A comparison shows the input to the left of its slider, and the restored picture to the right.
for (const slider of document.querySelectorAll(".compare input")) {
  const move = () => slider.parentElement.style.setProperty("--split", `${slider.value}%`);
  slider.addEventListener("input", move);
  move();
}

// A deck shows one card at a time, chosen by a tab or by a scrubber.
for (const deck of document.querySelectorAll(".deck")) {
  const tabs = deck.querySelectorAll(".tabs button");
  const show = ({ target }) => {
    const chosen = Number(target.value);
    deck.querySelectorAll(".card").forEach((card, index) => (card.hidden = index !== chosen));
    tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", index === chosen));
  };
  tabs.forEach((tab) => tab.addEventListener("click", show));
  deck.querySelector(".scrubber input")?.addEventListener("input", show);
}
