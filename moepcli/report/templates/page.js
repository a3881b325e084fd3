// A comparison shows the input to the left of its slider, and the restored picture to the right.
// All of them move together, so the split stays put from one band to the next.
const sliders = document.querySelectorAll(".compare input");
for (const slider of sliders) {
  slider.addEventListener("input", () => {
    document.body.style.setProperty("--split", `${slider.value}%`);
    sliders.forEach((other) => (other.value = slider.value));
  });
}

// A deck shows the card that its scrubber is at. Tabs and step buttons move the scrubber.
for (const deck of document.querySelectorAll(".deck")) {
  const scrubber = deck.querySelector(".scrubber input");
  if (!scrubber) continue;
  const cards = deck.querySelectorAll(".card");
  const tabs = deck.querySelectorAll(".tabs button");
  const show = (place) => {
    scrubber.value = place; // which keeps it within the deck
    const chosen = scrubber.valueAsNumber;
    cards.forEach((card, index) => (card.hidden = index !== chosen));
    tabs.forEach((tab) => tab.setAttribute("aria-pressed", Number(tab.value) === chosen));
    scrubber.setAttribute("aria-valuetext", cards[chosen]?.querySelector("h3")?.textContent ?? "");
  };
  scrubber.addEventListener("input", () => show(scrubber.value));
  tabs.forEach((tab) => tab.addEventListener("click", () => show(tab.value)));
  for (const step of deck.querySelectorAll(".stepper button")) {
    step.addEventListener("click", () => show(scrubber.valueAsNumber + Number(step.value)));
  }
  show(scrubber.value);
}
